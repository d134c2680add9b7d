def depth(record: bytes) -> int:
    """How deep its brackets nest, whether or not it is valid JSON."""

def set_dedup(records: list[bytes], values: list[bytes]) -> list[bytes]:
    """Each valid JSON object with its value as its one `dedup` member. No other byte changes."""
