"""Readers, writers and the `run` loop."""
