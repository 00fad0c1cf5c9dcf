"""From stored samples to windows, discharges, forecasts, status and alerts."""
