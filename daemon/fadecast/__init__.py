"""Forecasts each cell's capacity and end of life from a battery test lab's live samples."""
