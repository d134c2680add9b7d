def depth(record: bytes) -> int:
    """How deep objects and arrays nest. Safe on any bytes."""

def set_dedup(records: list[bytes], values: list[bytes]) -> bytes:
    """Valid JSON objects, joined by line feeds, each with its value as its only `dedup` member."""

def set_dedup_each(records: list[bytes], values: list[bytes]) -> list[bytes]:
    """The same, but not joined."""
