"""Event times, in the spellings that producers use."""

import re
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_NUMBER = re.compile(r"-?[0-9]{1,20}(\.[0-9]+)?")
_COMPACT_DATE = re.compile(r"((?:19|20)[0-9]{6})([0-9]{6})?")
_MAIL_DATE = re.compile(r".{,40}\b[0-9]{4}\b.{,40}")
_YEAR_5138 = 10**11  # in seconds; as milliseconds it is 1973


def parse_time(value: object) -> int | None:
    """Milliseconds since the epoch, or None if `value` is not a time. No zone means UTC."""
    if isinstance(value, str):
        return _from_text(value.strip())
    if isinstance(value, int | float) and not isinstance(value, bool):
        return _from_number(value)
    return None


def _from_number(number: float) -> int | None:
    """Seconds, milliseconds, microseconds or nanoseconds, told apart by size."""
    for per_second in (1, 10**3, 10**6, 10**9):
        if abs(number) < _YEAR_5138 * per_second:
            return round(number * 1000) // per_second
    return None


def _from_text(text: str) -> int | None:
    if compact := _COMPACT_DATE.fullmatch(text):
        text = f"{compact[1]}T{compact[2] or '00'}"
    elif number := _NUMBER.fullmatch(text):
        return _from_number(float(text) if number[1] else int(text))
    try:
        moment = datetime.fromisoformat(text.upper().removesuffix(" UTC"))
    except ValueError:
        # The mail parser would guess the century of a two-digit year.
        if not _MAIL_DATE.fullmatch(text):
            return None
        try:
            moment = parsedate_to_datetime(text)
        except (ValueError, OverflowError):
            return None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MILLISECOND
