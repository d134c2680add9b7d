"""A page's bytes to text."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress

from stream_dedup.features.html import require_extractor

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HTML_START = re.compile(
    rb"(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?(?><!--.*?-->\s*)*<(!doctype\s+html|html|head|body)\b",
    re.IGNORECASE | re.DOTALL,
)
_DECLARATION = re.compile(
    rb"""<(?:meta\b[^<>]{0,200}?charset|\?xml\b[^<>]{0,50}?encoding)\s*=\s*["']?([\w.:-]+)""",
    re.IGNORECASE,
)
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_DECLARATION_BYTES = 2**16  # the standard says 1,024, but archives put their own scripts first


def looks_like_html(content: bytes) -> bool:
    return bool(_HTML_START.match(content, 0, _DECLARATION_BYTES))


def decode_page(content: bytes, declared: str | None = None, *, is_html: bool = True) -> str:
    """Goes by a byte-order mark, valid UTF-8, `declared`, the page's own word, then detection.

    UTF-8 comes early because other text is almost never valid as it, and because pages that
    were converted often keep their old declaration.
    """
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding, "replace")
    if content[:2] in (b"<\0", b"\0<"):
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    # ISO-2022-JP and UTF-16 can be valid UTF-8 too.
    if b"\x1b$" not in content and b"\0" not in content[:16]:
        with suppress(UnicodeDecodeError):
            return content.decode()
    if _is_nearly_utf8(content):
        return _STRAY_BYTES.sub(_as_windows_1252, content.decode(errors="surrogateescape"))
    require_extractor()
    for encoding in _candidates(content, declared, is_html):
        with suppress(LookupError, ValueError):
            text = content.decode(encoding, "replace")
            if text.count("\ufffd") <= 1 + _not_ascii(text) // 10:
                return text
    return content.decode("cp1252", "replace")


def _is_nearly_utf8(content: bytes) -> bool:
    """But for a few stray bytes, as from a template in another encoding."""
    text = content.decode(errors="ignore")
    return 0 < 2 * (len(content) - len(text.encode())) <= _not_ascii(text)


def _as_windows_1252(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", "replace")


def _not_ascii(text: str) -> int:
    return len(text) - len(text.encode("ascii", "ignore"))


def _candidates(content: bytes, declared: str | None, is_html: bool) -> Iterator[str]:
    from resiliparse.parse.encoding import detect_encoding, map_encoding_to_html5

    own = _DECLARATION.findall(content, 0, _DECLARATION_BYTES) if is_html else []
    for label in [declared, *(name.decode() for name in own[:3])]:
        # Browsers read some labels as a superset, such as latin-1 as Windows-1252.
        encoding = label and (map_encoding_to_html5(label, fallback_utf8=False) or label)
        if encoding and (b"\0" in content or not encoding.lower().startswith("utf")):
            yield encoding
    yield detect_encoding(content) or "cp1252"
