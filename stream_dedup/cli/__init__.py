"""The `stream-dedup` command."""
