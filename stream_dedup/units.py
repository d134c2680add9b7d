"""Times, durations, sizes and counts as people write them."""

import re
from datetime import UTC, datetime, timedelta

from stream_dedup.errors import SettingsError

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_MILLISECONDS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}
_BYTES = {"B": 1, "KB": 2**10, "MB": 2**20, "GB": 2**30, "TB": 2**40}
_QUANTITY = re.compile(r"\s*([0-9]{1,18}(?:\.[0-9]+)?)\s*([a-zA-Z]*)\s*")
_LONGEST_WINDOW_MS = 2**60  # leaves room for sums of times in 64 bits


def epoch_milliseconds(moment: datetime) -> int:
    """Without a zone it is UTC."""
    return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - EPOCH) // _MILLISECOND


def parse_window(window: str | timedelta) -> int | None:
    """Milliseconds, or None for `forever`."""
    milliseconds = 0
    if isinstance(window, timedelta):
        milliseconds = window // _MILLISECOND
    elif isinstance(window, str):
        if window.strip().lower() == "forever":
            return None
        match = _QUANTITY.fullmatch(window)
        # A capital M may be meant as months.
        if match and match[2] != "M":
            milliseconds = round(float(match[1]) * _MILLISECONDS.get(match[2].lower(), 0))
    if not 0 < milliseconds <= _LONGEST_WINDOW_MS:
        raise SettingsError(
            f"window must be a positive duration such as 90s, 15m, 12h or 7d, or forever, "
            f"not {window!r}"
        )
    return milliseconds


def format_window(milliseconds: int | None) -> str:
    """The reverse of `parse_window`, in the largest unit up to days that divides it."""
    if not milliseconds:
        return "forever"
    unit = next(u for u in ("d", "h", "m", "s", "ms") if milliseconds % _MILLISECONDS[u] == 0)
    return f"{milliseconds // _MILLISECONDS[unit]}{unit}"


def parse_size(size: str | int, name: str) -> int:
    """Bytes. KB, MB, GB and TB are powers of 1024; `name` is the option, for the message."""
    count = 0
    if match := _QUANTITY.fullmatch(str(size)):
        unit = match[2].upper().replace("IB", "B").removesuffix("B") + "B"
        count = round(float(match[1]) * _BYTES.get(unit, 0))
    if count <= 0:
        raise SettingsError(f"{name} must be a size such as 512MB or 4GB, not {size!r}")
    return count


def format_size(count: float) -> str:
    unit = next((name for name, size in reversed(_BYTES.items()) if count >= size), "B")
    return f"{round(count / _BYTES[unit], 1):g}{unit}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
