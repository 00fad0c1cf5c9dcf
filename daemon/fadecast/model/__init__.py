"""Fitting, forecasting and scoring. Pure functions: no database, socket or clock."""
