"""HTTP: forecasts, metrics, health and the live page."""
