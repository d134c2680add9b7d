"""Text in any encoding to UTF-8."""

import codecs
import re
from collections.abc import Callable
from contextlib import suppress

from stream_dedup.errors import SettingsError
from stream_dedup.files.blocks import Blocks, has_line, peek, skip
from stream_dedup.files.errors import UnreadableError

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Without a mark, wide encodings show in the zero bytes of the first characters.
_UNMARKED = (
    (rb"([\t-~]\0\0\0){2}", "utf-32-le"),
    (rb"(\0\0\0[\t-~]){2}", "utf-32-be"),
    (rb"([\t-~]\0){2}", "utf-16-le"),
    (rb"(\0[\t-~]){2}", "utf-16-be"),
)


def check_encoding(name: str) -> str:
    """Python's own name for the encoding."""
    try:
        "a".encode(name).decode(name, "surrogateescape")
    except (LookupError, ValueError):
        raise SettingsError(
            f"--encoding {name!r} is unknown; try utf-8, utf-16, windows-1252 or shift_jis"
        ) from None
    return codecs.lookup(name).name.removesuffix("-sig")


class Decoding:
    """One input's encoding: that of its byte-order mark, else the one given, else a guess."""

    def __init__(self, given: str | None, warn: Callable[[str], None]) -> None:
        self.encoding = given
        self.has_mark = False
        self._warn = warn
        self._has_guessed = False

    def convert(self, blocks: Blocks) -> Blocks:
        """The stream in UTF-8 if its encoding is known. If not, `repair` each of its records."""
        head, blocks = peek(blocks, lambda head: len(head) >= 8 or head.endswith(b"\n"))
        mark, marked = next((m for m in _MARKS if head.startswith(m[0])), (b"", None))
        unmarked = next((name for pattern, name in _UNMARKED if re.match(pattern, head)), None)
        if self.encoding in ("utf-16", "utf-32"):
            self.encoding = unmarked or f"{self.encoding}-le"
        self.encoding = marked or self.encoding or unmarked
        self.has_mark = bool(mark)
        blocks = skip(blocks, len(mark))
        if self.encoding not in (None, "utf-8"):
            blocks = _transcoded(blocks, self.encoding)
        return _with_line_feeds(blocks)

    def repair(self, records: list[bytes]) -> list[bytes]:
        """Takes records that are not UTF-8 for Windows-1252, unless earlier ones proved UTF-8."""
        if self.encoding or all(map(bytes.isascii, records)):
            return records
        return [r if self.encoding or r.isascii() else self._guess(r) for r in records]

    def _guess(self, record: bytes) -> bytes:
        readable = record.decode(errors="ignore")
        stray_bytes = len(record) - len(readable.encode())
        if self._has_guessed:
            if not stray_bytes:
                return record
        elif len(readable) - len(readable.encode("ascii", "ignore")) >= stray_bytes:
            self.encoding = "utf-8"
            return record
        with suppress(UnicodeDecodeError):  # left as it is, the record is rejected
            record = record.decode("cp1252").encode()
            if not self._has_guessed:
                self._has_guessed = True
                self._warn("not UTF-8, so read as Windows-1252; --encoding settles it")
        return record


def _transcoded(blocks: Blocks, encoding: str) -> Blocks:
    # Either handler turns what cannot be decoded into bad UTF-8, which rejects that record alone.
    handler = "surrogatepass" if encoding.startswith("utf-") else "surrogateescape"
    decoder = codecs.getincrementaldecoder(encoding)(handler)
    try:
        for block in blocks:
            yield decoder.decode(block).encode(errors=handler)
        yield decoder.decode(b"", final=True).encode(errors=handler)
    except UnicodeError as error:
        reason = getattr(error, "reason", error)
        raise UnreadableError(f"not valid {encoding} ({reason}); check --encoding") from None


def _with_line_feeds(blocks: Blocks) -> Blocks:
    """Spreadsheets on a Mac can end lines with a carriage return alone."""
    head, blocks = peek(blocks, has_line)
    if head.partition(b"\n")[0].count(b"\r") > (b"\n" in head) and b"\r\n" not in head:
        return (block.replace(b"\r", b"\n") for block in blocks)
    return blocks
