"""Fitting, scoring and promoting both models. These are pure functions, with no database, socket or clock."""
