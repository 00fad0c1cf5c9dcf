"""The general model, which forecasts any kind of cell from its capacity curve and those of its peers."""
