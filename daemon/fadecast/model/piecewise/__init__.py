"""The paper's piecewise-linear model."""
