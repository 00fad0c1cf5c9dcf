"""Capacity tables, which have a row for each cycle or check-up and no samples."""
