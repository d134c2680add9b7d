"""What the worker and `serve` share: the process, its web server, health, and the status page."""
