"""The console, the JSON API and the metrics."""
