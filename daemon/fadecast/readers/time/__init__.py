"""Dates as they are written, and the time of each row."""
