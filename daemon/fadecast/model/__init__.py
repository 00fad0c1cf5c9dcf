"""The two forecasting models and their join. These are pure functions, with no database, socket or clock."""
