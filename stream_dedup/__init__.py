"""A streaming near-duplicate filter."""
