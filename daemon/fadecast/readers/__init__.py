"""Cycler exports and data sets as samples or capacity curves. `discovery.discover` is the way in."""

from fadecast.readers.discovery import read_capacities
from fadecast.readers.recording import ReadOptions
from fadecast.readers.tables.attributes import CellAttributes
from fadecast.readers.tables.curves import CapacityCurve

__all__ = ["CapacityCurve", "CellAttributes", "ReadOptions", "read_capacities"]
