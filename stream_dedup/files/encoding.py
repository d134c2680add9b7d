"""Text in any encoding to UTF-8."""

import codecs
import json
import re
from contextlib import suppress
from itertools import chain

from stream_dedup.errors import SettingsError, UnreadableError
from stream_dedup.features.charset import is_mostly_utf8
from stream_dedup.files.blocks import Blocks, has_line, peek

_WESTERN = "cp1252"
_SIGNS = "‘’“”«»–—…•·¿¡€£©®™°§½µ\xa0\xad".encode(_WESTERN)  # these tell nothing of a language
# Most of these are the same in every Latin code page. chardet takes naïve and Brontë for Baltic.
_COMMON = _SIGNS + "²³¼¾±×÷ÄÖÜÉäöüéóßëï".encode(_WESTERN)
# What other alphabets look like in Windows-1252: Icelandic letters, rare signs, a capital or a sign
# inside a word, and a run of accents. That leaves out 10µg, m³, and a capital after JSON's \n.
_UNWESTERN = re.compile(
    r"[ðþýÐÞÝƒˆ˜ŸŽ¤¦¨¬¯¸¹‚‡‹›\ufffd]|(?<!\\)[a-z][À-Þ]|[¡-ÿ]{4}"
    r"|[A-Za-zÀ-ÿ][¡-§±µ¶º¼½¿€†‰][A-Za-zÀ-ÿ]|[³¾][A-Za-zÀ-ÿ]|[A-Za-ln-zÀ-ÿ][³¾]"
)
_LEAST_FOREIGN_BYTES = 3
_SEVERAL_WORDS = 8
_AMPLE_WORDS = 20
_CODE_PAGES = (
    *("cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "cp949", "gb18030", "big5", "euc-jp", "koi8-r", "mac-roman"),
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
    """One input's encoding: that of its first bytes, else the one given, else a detected one."""

    def __init__(self, given: str | None) -> None:
        self.encoding = given
        self.has_mark = False
        self.code_page: str | None = None  # if one was detected, the records keep their bytes

    def convert(self, blocks: Blocks) -> Blocks:
        """The stream in UTF-8 if its encoding is known. If not, `repair` its records."""
        head, blocks = peek(blocks, lambda head: len(head) >= 4 or head.endswith(b"\n"))
        shown = json.detect_encoding(head)  # by a byte-order mark, or by the zeros of UTF-16
        self.has_mark = shown in ("utf-8-sig", "utf-16", "utf-32")
        if shown != "utf-8":
            self.encoding = shown.removesuffix("-sig")
        if self.encoding not in (None, "utf-8"):
            blocks = _transcoded(blocks, self.encoding)
        head, blocks = peek(blocks, has_line)
        blocks = chain([next(blocks).removeprefix(codecs.BOM_UTF8)], blocks)
        # Spreadsheets on a Mac can end lines with a carriage return alone.
        if head.partition(b"\n")[0].count(b"\r") > (b"\n" in head) and b"\r\n" not in head:
            return (block.replace(b"\r", b"\n") for block in blocks)
        return blocks

    def repair(self, records: list[bytes]) -> list[bytes]:
        """The records in UTF-8, but for bad ones. The first beyond ASCII decide the encoding."""
        if self.encoding or all(map(bytes.isascii, records)):
            return records
        if not self.code_page:
            sample = [record for record in records if not record.isascii()]
            if not is_mostly_utf8(sample[0]):
                self.code_page = _detect_code_page(b"\n".join(sample)[: 2**16])
            if not self.code_page:
                self.encoding = "utf-8"
                return records
        return [_recoded(record, self.code_page) for record in records]


def _detect_code_page(sample: bytes) -> str | None:
    """One that is likely for the words beyond ASCII, which English must not outweigh, or None.

    Western text is by far the commonest, so what could be that needs many words to count as other.
    """
    words = dict.fromkeys(re.findall(rb"[\x40-\xff]{2,}", sample))
    foreign = [word for word in words if not word.translate(None, _SIGNS).isascii()]
    readings = _likely_readings(b" ".join(foreign) or sample, sample)
    western = sample.decode(_WESTERN, "replace")
    looks_western = not _UNWESTERN.search(western)
    if western in readings and (looks_western or len(foreign) >= _SEVERAL_WORDS):
        return _WESTERN
    if looks_western and len(foreign) < _AMPLE_WORDS:
        return _WESTERN if b"".join(foreign).translate(None, _COMMON).isascii() else None
    likely = [readings[text] for text in readings.keys() & _likely_readings(sample, sample)]
    is_enough = sum(byte > 127 for byte in sample) >= _LEAST_FOREIGN_BYTES
    return likely[0] if len(likely) == 1 and is_enough else None


def _likely_readings(evidence: bytes, sample: bytes) -> dict[str, str]:
    """The sample's text in each code page that is at least half as likely as any other."""
    import chardet

    found = chardet.detect_all(evidence, ignore_threshold=True, include_encodings=_CODE_PAGES)
    names = [each["encoding"] for each in found if each["confidence"] >= found[0]["confidence"] / 2]
    return {sample.decode(name, "replace"): name for name in reversed(names) if name}


def _recoded(record: bytes, code_page: str) -> bytes:
    with suppress(UnicodeDecodeError):  # left as it is, the record is rejected
        return record if is_mostly_utf8(record) else record.decode(code_page).encode()
    return record


def _transcoded(blocks: Blocks, encoding: str) -> Blocks:
    # Either handler turns what cannot be decoded into bad UTF-8, which rejects that record alone.
    handler = "surrogatepass" if encoding.startswith("utf-") else "surrogateescape"
    try:
        for text in codecs.iterdecode(blocks, encoding, handler):
            yield text.encode(errors=handler)
    except UnicodeError as error:
        reason = getattr(error, "reason", error)
        raise UnreadableError(f"not valid {encoding} ({reason}); check --encoding") from None
