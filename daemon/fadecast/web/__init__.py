"""The dashboard, the JSON API, health and metrics."""
