"""Cycler exports and data sets, read into samples."""
