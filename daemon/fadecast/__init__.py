"""Forecasts each cell's capacity and end of life from a battery test lab's samples.

`open` reads a lab's results as DataFrames and corrects them,
and `forecast` forecasts from a DataFrame. See docs/python.md.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from fadecast.errors import FadecastError

__all__ = ["CellForecast", "FadecastError", "LabReader", "forecast", "open"]

if TYPE_CHECKING:
    from fadecast.notebook import CellForecast, LabReader, forecast, open
else:
    # Every command passes through this file, so pandas is loaded only when one of these names is used.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'fadecast' has no attribute {name!r}")
        return getattr(import_module("fadecast.notebook"), name)

    def __dir__() -> list[str]:
        return __all__
