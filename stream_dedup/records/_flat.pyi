from collections.abc import Callable, Sequence
from typing import Any

def decode_flat(
    records: Sequence[bytes], wanted: dict[bytes, str], fallback: Callable[[bytes], dict[str, Any]]
) -> list[dict[str, Any]]:
    """The wanted members of each record. Raises UnicodeError, and whatever `fallback` raises."""
