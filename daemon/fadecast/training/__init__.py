"""Fitting a model to a lab's cells, and scoring it."""
