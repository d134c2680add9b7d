"""The exactly-once filter behind `stream-dedup worker`. Read commit_order.py first."""
