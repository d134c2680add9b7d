"""What Avro's and Protobuf's values become, so that field paths find what they would in JSON."""

from contextlib import suppress
from datetime import timedelta

from stream_dedup.errors import DocumentError
from stream_dedup.units import EPOCH


def moment(microseconds: int) -> str | None:
    """RFC 3339. None beyond the year 9999: such a "never" must not fail the rest of the record."""
    with suppress(OverflowError):
        return (EPOCH + timedelta(microseconds=microseconds)).isoformat()
    return None


def decimal(unscaled: bytes, scale: int) -> str | None:
    """None if it has thousands of digits, which Python will not spell."""
    with suppress(ValueError):
        number = int.from_bytes(unscaled, signed=True)
        if not 0 < scale < 1000:
            return f"{number}E{-scale}" if scale else str(number)
        whole, fraction = divmod(abs(number), 10**scale)
        return f"{'-' * (number < 0)}{whole}.{fraction:0{scale}}"
    return None


def too_deep(limit: int) -> DocumentError:
    return DocumentError(f"the record nests deeper than {limit} levels (--max-depth)")
