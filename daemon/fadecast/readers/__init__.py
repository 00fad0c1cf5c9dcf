"""Cycler exports and data sets as samples or capacity curves. `read_cells` and `read_capacities` are the way in."""

from fadecast.readers.discovery import read_capacities, read_cells
from fadecast.readers.recording import ReadOptions
from fadecast.readers.tables.curves import CapacityCurve

__all__ = ["CapacityCurve", "ReadOptions", "read_capacities", "read_cells"]
