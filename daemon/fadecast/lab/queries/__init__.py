"""Reading a lab: its cells, groups, charts, exports and track record."""
