"""`serve`: judges documents over HTTP, and collapses search results."""
