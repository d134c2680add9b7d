"""Health, metrics, the status page and the collapse service."""
