"""The two-stage, exactly-once filter behind `stream-dedup worker`."""
