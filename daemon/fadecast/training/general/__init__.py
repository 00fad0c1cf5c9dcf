"""Fitting the general model to public data sets, and scoring it on families that it has not seen."""
