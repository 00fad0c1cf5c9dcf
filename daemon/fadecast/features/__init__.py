"""Samples to 12-hour windows and discharges. Pure functions: no database, socket or clock."""
