"""The heading guard in plain Python: the specification of heading.h.

Two documents of one site match only if their headings have the same words in the same order. An
unknown site counts as the same site. Across sites, a quarter of the shorter heading's words must be
shared, since a syndicated copy is often retitled. A document without the guard may match any.

The guard is a part of 32 bytes after a row: a hash of the site (u32, zero if it is unknown), a
digest of the words (u32), and the smallest of the words' 16-bit hashes in ascending order, padded
with zeros. It is optional, so that pages and plain texts can share an index. The digest
counts in the fingerprint.
"""

import re
import struct

from xxhash import xxh64_intdigest

from stream_dedup.features.document import Document, Fields, Located, Page
from stream_dedup.features.text_options import TextOptions
from stream_dedup.features.word_classes import word_hash
from stream_dedup.sketch.parts import Part, join_parts
from stream_dedup.sketch.settings import SketchSettings
from stream_dedup.sketch.sketches import HEADER
from tests.specification.words import words

HEADING_WORDS = 12
HEADING = struct.Struct(f"<II{HEADING_WORDS}H")


def heading_words(document: str | Fields, options: TextOptions) -> list[str]:
    """Those of a page's own heading, of the first of several fields, or of a text's first line."""
    by_word = TextOptions("word", options.symbols, options.fold)
    if isinstance(document, Page):
        return words(document.heading, by_word)
    texts = [document] if isinstance(document, str) else [text for text, _ in document.parts]
    lines = re.split("[\r\n]", texts[0]) if len(texts) == 1 else texts[:1]
    return next(filter(None, (words(line, by_word) for line in lines)), [])


def with_heading(row: bytes, document: Document, settings: SketchSettings) -> bytes:
    """The row followed by the guard, for a page, or for any text if the settings require it."""
    is_guarded = isinstance(document, Page) or "heading" in settings.require
    fingerprint, weight, _ = HEADER.unpack_from(row)
    if not (is_guarded and weight and isinstance(document, str | Fields)):
        return row
    hashes = [word_hash(word) for word in heading_words(document, settings.text)]
    digest = xxh64_intdigest(struct.pack(f"<{len(hashes)}Q", *hashes))
    smallest = sorted({each >> 48 | 1 for each in hashes}) + [0] * HEADING_WORDS
    site = document.site_hash if isinstance(document, Located) else 0
    guard = HEADING.pack(site, digest % 2**32, *smallest[:HEADING_WORDS])
    return (
        struct.pack("<Q", (fingerprint + digest) % 2**64)
        + row[8:]
        + join_parts({Part.HEADING: guard})
    )


def headings_allow(a: bytes, b: bytes) -> bool:
    """Takes two guards, each of which may be empty."""
    if not (a and b):
        return True
    (_, digest_a, *words_a), (_, digest_b, *words_b) = map(HEADING.unpack, (a, b))
    if digest_a == digest_b:
        return True
    return not are_of_one_site(a, b) and _are_related(words_a, words_b)


def are_of_one_site(a: bytes, b: bytes) -> bool:
    site_a, site_b = (int.from_bytes(each[:4], "little") for each in (a, b))
    return not 0 != site_a != site_b != 0


def _are_related(a: list[int], b: list[int]) -> bool:
    """A long heading keeps only its smallest hashes, so both are cut at the same value."""
    if not (a[0] and b[0]):
        return True
    limit = min(a[-1] or 2**16, b[-1] or 2**16)
    one, other = ({word for word in each if 0 < word <= limit} for each in (a, b))
    shared = len(one & other)
    return shared > 0 and 4 * shared >= min(len(one), len(other))
