"""The paper's hyperparameters."""

from dataclasses import dataclass
from typing import Literal

Splitter = Literal["curvature", "kmeans", "nelder-mead"]


@dataclass(frozen=True, slots=True)
class Options:
    """How the piecewise model is fitted. The `[training]` settings have the same names."""

    splitter: Splitter = "curvature"
    feature_count: int = 5
    correlation_limit: float = 0.85
    improvement_threshold: float = 0.01
    max_submodels: int = 10
    seed: int = 0
