"""A web page's bytes to text."""

import codecs
import importlib.util
import re
from contextlib import suppress
from functools import cache

from stream_dedup.errors import missing_extra

starts_page = re.compile(
    r"[\s\ufeff]*+(<\?xml[^>]*>\s*)?(?><!--.*?-->\s*)*<(!doctype\s+html|html|head|body)[\s>]",
    re.IGNORECASE | re.DOTALL,
).match


@cache
def require_extractor() -> None:
    """Raises SettingsError unless the library that parses HTML and detects encodings is there."""
    if importlib.util.find_spec("resiliparse") is None:
        raise missing_extra("crawl", "HTML")


def is_mostly_utf8(content: bytes) -> bool:
    """Allows a few stray bytes, as from a template in another encoding. False for plain ASCII."""
    text = content.decode(errors="ignore")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return max(1, 2 * (len(content) - len(text.encode()))) <= beyond_ascii


def decode_page(content: bytes, declared: str | None = None) -> str:
    """Goes by UTF-8 if it fits, else by `declared`, the page's own word, and detection.

    UTF-8 comes first because other text is almost never valid as it, and because pages that
    were converted often keep their old declaration.
    """
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    # ISO-2022-JP and UTF-16 can be valid UTF-8 too. The search for one byte is ten times as fast.
    has_escape = b"\x1b" in content and b"\x1b$" in content
    if not has_escape and b"\0" not in content[:16]:
        with suppress(UnicodeDecodeError):
            return content.decode("utf-8-sig")
    if is_mostly_utf8(content):
        text = content.decode("utf-8-sig", "surrogateescape")
        return re.sub("[\udc80-\udcff]", _as_western, text)
    require_extractor()
    from resiliparse.parse.encoding import detect_encoding, map_encoding_to_html5

    # Browsers read some labels as a superset, such as latin-1 as Windows-1252.
    named = declared and (map_encoding_to_html5(declared, fallback_utf8=False) or declared)
    for encoding in named, detect_encoding(content, from_html_meta=True), detect_encoding(content):
        with suppress(LookupError, ValueError):
            if encoding and encoding != "utf-8":
                return content.decode(encoding, "replace")
    return content.decode("cp1252", "replace")


def _as_western(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", "replace")
