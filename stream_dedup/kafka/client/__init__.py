"""Talking to a cluster through aiokafka, with safe defaults and a deadline on every wait."""
