"""Event times, in the spellings that producers use."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_NUMBER = re.compile(r"-?[0-9]{1,20}(\.[0-9]+)?")
_COMPACT_DATE = re.compile(r"((?:19|20)[0-9]{6})([0-9]{6})?")
_YEAR_FIRST = re.compile(r"([0-9]{4})[/.]([0-9]{2})[/.]")
_FULL_YEAR = re.compile(r"(?<![-+0-9])[0-9]{4}\b")
_KNOWN_WORD = re.compile(
    "(JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC|MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*"
    "|GMT|UTC?|Z|[ECMP][SD]T"
)
_YEAR_5138 = 10**11  # in seconds; as milliseconds it is 1973


def parse_time(value: object) -> int | None:
    """Milliseconds since the epoch, or None if `value` is not a time. No zone means UTC."""
    if isinstance(value, str):
        return _from_text(value.strip().upper()) if len(value) < 100 else None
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
        moment = _read_date(text)
    except (ValueError, OverflowError):
        return None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MILLISECOND


def _read_date(text: str) -> datetime:
    with suppress(ValueError):
        return datetime.fromisoformat(text.removesuffix(" UTC"))
    if year_first := _YEAR_FIRST.match(text):
        return _read_date(f"{year_first[1]}-{year_first[2]}-{text[year_first.end() :]}")
    # The mail parser would guess a century, and take PM or a zone it does not know for UTC.
    words = re.findall("[A-Z]+", text)
    if not (_FULL_YEAR.search(text) and all(map(_KNOWN_WORD.fullmatch, words))):
        raise ValueError(text)
    return parsedate_to_datetime(text if ":" in text else f"{text} 00:00")
