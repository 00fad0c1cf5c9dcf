"""Cycler exports and data sets as samples. `read_cells` is the way in."""

from fadecast.readers.discovery import read_cells
from fadecast.readers.recording import ReadOptions

__all__ = ["ReadOptions", "read_cells"]
