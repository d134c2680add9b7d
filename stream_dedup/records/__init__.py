"""Bytes to documents and verdicts to bytes, shared by files and Kafka."""
