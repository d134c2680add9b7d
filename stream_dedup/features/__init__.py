"""Text or HTML to a weighted set."""
