"""A weighted set to a sketch, and two sketches to an estimate."""
