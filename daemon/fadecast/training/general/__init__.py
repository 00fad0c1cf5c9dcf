"""Fitting the general model to data sets of capacity curves."""
