"""Helps to choose a threshold: compares two documents, and reports on a sample."""
