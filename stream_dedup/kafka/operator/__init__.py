"""`deduplicate`, the filter inside the agents of a user's own Faust app."""
