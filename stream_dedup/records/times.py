"""Event times, in the spellings that producers use.

A spelling is read whole or refused. The day, the clock time and the zone are told apart here, and
each is then read by the standard library. dateutil would read GMT+2 as two hours behind, and
`email.utils` drops a zone that it does not know.
"""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from functools import lru_cache

from stream_dedup.errors import SettingsError
from stream_dedup.units import epoch_milliseconds

_YEAR_5138 = 10**11  # in seconds; as milliseconds it is 1973
_DAY_MILLISECONDS = 86_400_000
# For each named format: the milliseconds in its unit, and its value at the start of 1970.
_COUNTS = {
    "days": (_DAY_MILLISECONDS, 0),
    "spreadsheet": (_DAY_MILLISECONDS, 25_569),
    "seconds": (1000, 0),
    "milliseconds": (1, 0),
}

# The US zones are as in mail. Others with several meanings, such as IST and BST, are left out.
_ZONES_BY_HOURS = {
    -10: "HST",
    -9: "AKST",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "CST MDT",
    -5: "EST CDT",
    -4: "EDT",
    -3: "BRT ART",
    0: "Z UT UTC GMT WET",
    1: "CET MET MEZ WEST WAT",
    2: "CEST MEST MESZ EET SAST CAT",
    3: "EEST MSK EAT",
    5: "PKT",
    7: "WIB ICT",
    8: "HKT SGT AWST WITA",
    9: "JST KST WIT",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}

_NUMBER = re.compile(r"-?[0-9]{1,20}(\.[0-9]+)?(E[-+]?[0-9]+)?")
# 20250301, then perhaps 1200, 120000 or 120000123. Ten digits are always seconds since 1970.
_COMPACT = re.compile(r"((?:19|20)[0-9]{6})([0-9]{4}|[0-9]{6}|[0-9]{9})?(?:\.0+)?")
_RFC_3339 = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[-+]\d\d:[0-5]\d)?", re.ASCII)

_WEEKDAY = r"(?:(?:MON|TUES?|WED(?:NES)?|THU(?:RS?)?|FRI|SAT(?:UR)?|SUN)(?:DAY)?\.?(?:,\ ?|\ ))?"
_DAY = r"""(?P<day>\d{8} | \d{4}-?W\d\d(?:-?\d)? | \d{4}[-/.]\w+?[-/.]\d\d?
    | (?:\d\d?[-/.\ ]{0,2}[A-Z]{3,9} | [A-Z]{3,9}\.?[-\ ]\d\d?)(?:[-/.,\ ]{0,3}\d{4})?)"""
_LONG_MONTH = re.compile(r"(?<=[A-Z]{3})(R|R?UARY|CH|IL|E|Y|UST|T|T?EMBER|OBER)\b")
_CLOCK = r"""(?:(?:,?\ (?:AT\ )?|[T:_])
    (?P<clock>\d\d?:\d\d?(?::\d\d?(?:[.,]\d+)?)? | \d\d?\.\d\d\.\d\d
             | \d\d(?:\d\d)? | \d{6}(?:[.,]\d+)?))?"""
_ZONE = r"""(?:\ ?(?:
      (?:GMT|UTC?)?\ ?(?P<sign>[-+])(?P<hours>\d\d?)
      (?::?(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d))?)?
      (?:\ (?P<label>[A-Z]{3,4}) | \ \([^()]*\))?  # mail may say the offset again in a comment
    | (?P<zone>[A-Z]{1,4})
    )(?:\ ?\([A-Z][A-Z\ ]*\)|\[[\w/]+\])?)?"""  # a zone's name may follow its offset
# `date` prints the year last, and git before the zone.
_SPELLING = re.compile(
    rf"{_WEEKDAY}{_DAY}{_CLOCK}(?P<year>\ \d{{4}})?{_ZONE}(?P<last>\ \d{{4}})?",
    re.ASCII | re.VERBOSE,
)


def check_time_format(format: str, name: str) -> None:
    """Raises SettingsError unless it names a unit, or is a pattern that gives a year."""
    if format in _COUNTS:
        return
    if "%Z" in format:
        raise SettingsError(f"{name}: strptime ignores the zone that %Z matches; use %z")
    sample = datetime(2025, 3, 1, tzinfo=UTC)
    with suppress(ValueError, re.error):
        if re.search("%[YyGcx]", format) and datetime.strptime(sample.strftime(format), format):
            return
    raise SettingsError(
        f"{name} must be {', '.join(_COUNTS)} or a strptime pattern with a year, "
        f"such as %d/%m/%Y, not {format!r}"
    )


def parse_time(value: object, format: str | None = None) -> int | None:
    """Milliseconds since the epoch, or None if `value` is not a time. No zone means UTC.

    A number means what its digits mean as a string, so that JSON and CSV agree. `format` is
    that of --time-format, and does not apply to a value that is already a date.
    """
    if format and isinstance(value, str | int | float):
        is_whole = isinstance(value, float) and value.is_integer()
        return _from_format(f"{value:.0f}" if is_whole else str(value).strip(), format)
    if isinstance(value, str):
        return _from_text(" ".join(value.upper().split())) if len(value) < 100 else None
    if isinstance(value, int | float) and not isinstance(value, bool):
        return _from_text(str(value).upper()) if abs(value) < _YEAR_5138 * 10**9 else None
    if isinstance(value, date):
        moment = value if isinstance(value, datetime) else datetime.combine(value, time())
        return epoch_milliseconds(moment)
    return None


def _from_format(text: str, format: str) -> int | None:
    with suppress(ValueError, OverflowError):
        if format not in _COUNTS:
            return epoch_milliseconds(datetime.strptime(text, format))
        # A comma is a decimal mark, unless it could separate thousands.
        if not re.fullmatch(r"-?[0-9]{1,3},[0-9]{3}", text):
            text = text.replace(",", ".")
        if _NUMBER.fullmatch(text.upper()):
            unit, start = _COUNTS[format]
            milliseconds = round((float(text) - start) * unit)
            return milliseconds if abs(milliseconds) < _YEAR_5138 * 1000 else None
    return None


def _from_text(text: str) -> int | None:
    if compact := _COMPACT.fullmatch(text):
        clock = (compact[2] or "").ljust(9, "0")
        text = f"{compact[1]}T{clock[:6]}.{clock[6:]}"
    elif number := _NUMBER.fullmatch(text):
        return _from_number(float(text) if number[1] or number[2] else int(text))
    try:
        if _RFC_3339.fullmatch(text):  # the usual case, and ten times as fast
            return epoch_milliseconds(datetime.fromisoformat(text))
        if parts := _SPELLING.fullmatch(text):
            return epoch_milliseconds(_moment(parts.groupdict("")))
    except (ValueError, OverflowError):
        pass
    return None


def _from_number(number: float) -> int | None:
    """Seconds, milliseconds, microseconds or nanoseconds, told apart by size."""
    if 10**3 <= number < 10**7:  # early 1970, so more likely a year or a count of days
        return None
    for per_second in (1, 10**3, 10**6, 10**9):
        if abs(number) < _YEAR_5138 * per_second:
            return round(number * 1000) // per_second
    return None


def _moment(parts: dict[str, str]) -> datetime:
    if parts["sign"] == "-" and not parts["clock"]:
        raise ValueError("in 2025-03-01-12:00, the last part may be an offset or a clock time")
    clock = re.sub(r"^(\d\d?)\.(\d\d)\.", r"\1:\2:", parts["clock"] or "00")
    clock = re.sub(r"(?<![\d.,])\d(?!\d)", r"0\g<0>", clock)
    day = _day(parts["day"] + parts["year"] + parts["last"])
    return datetime.combine(day, time.fromisoformat(clock), timezone(_offset(parts)))


@lru_cache(4096)
def _day(spelling: str) -> date:
    words = _LONG_MONTH.sub("", " ".join(re.findall(r"\d+|[A-Z]+", spelling)))
    for pattern in "%Y %m %d", "%Y %b %d", "%d %b %Y", "%b %d %Y":
        with suppress(ValueError):
            return datetime.strptime(words, pattern).date()
    return date.fromisoformat(spelling)


def _offset(parts: dict[str, str]) -> timedelta:
    name = parts["zone"] or parts["label"] or "UTC"
    known = [hours for hours, zones in _ZONES_BY_HOURS.items() if name in zones.split()]
    if not parts["sign"]:
        if not known:
            raise ValueError("the zone is unknown")
        return timedelta(hours=known[0])
    offset = timedelta(**{unit: int(parts[unit] or 0) for unit in ("hours", "minutes", "seconds")})
    # Other names mean different things in different countries, so there the offset decides.
    if offset and parts["label"] and name in ("UTC", "GMT"):
        raise ValueError("the offset contradicts the zone")
    return -offset if parts["sign"] == "-" else offset
