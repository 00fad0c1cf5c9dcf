"""The public views: their definitions, and the queries that read them for commands and pages."""
