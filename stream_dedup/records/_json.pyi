def depth(record: bytes) -> int:
    """How deep objects and arrays nest. Safe on any bytes."""

def set_dedup(record: bytes, value: bytes) -> bytes:
    """A valid JSON object with `value` as its only `dedup` member, and no other byte changed."""
