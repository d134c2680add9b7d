"""The guards, in plain Python: the specification of sketch_document.h and of row.h.

A guard is a few more bytes at the end of a row, which can forbid a match that the estimate would
make. When it cannot tell, it forbids. Its bytes count in the fingerprint. The other guards, in
heading.py and facts.py, are parts that follow the row.

**figures** holds how many distinct numbers a text has (u32), then terms 1 to FIGURE_TERMS (u32
each) of the polynomial (1 + x1 z)(1 + x2 z)..., where each x is a number's hash modulo a prime.
If one text has all the numbers of another and d more, then dividing its polynomial by the other's
leaves one of degree d: every later term is zero. If not, such a term is zero once in 2^32. So a
table of thousands of numbers is checked as exactly as a line with two, but d must be less than
FIGURE_TERMS. Of a page, only the main blocks count.

**each-field** holds the number of fields (u32), a hash of the fields past MOST_SKETCHED_FIELDS
(u64), which must be equal, and a small sketch of each other field. Those share FIELD_ROWS_BYTES.
A lone field is the whole document, and needs none. A page's blocks are one field.
"""

import struct
from itertools import pairwise

import numpy as np
from xxhash import xxh64_intdigest

from stream_dedup.features.document import Document, Fields, Page
from stream_dedup.features.idf import IdfTable
from stream_dedup.sketch.parts import Difference, Part, join_parts, split_parts
from stream_dedup.sketch.reduction import mix64, seeded
from stream_dedup.sketch.settings import GUARD_BYTES, HEADER_BYTES, SketchSettings
from stream_dedup.sketch.sketches import HEADER
from tests.specification.facts import Facts, facts_difference
from tests.specification.features import figure_hashes, weighted_set
from tests.specification.heading import are_of_one_site, headings_allow, with_heading
from tests.specification.sketch import estimate, sketch_row
from tests.specification.surroundings import Surroundings, page_difference

FIGURE_TERMS = 15
FIGURE_PRIME = 2**32 - 5
FIGURES = struct.Struct(f"<{1 + FIGURE_TERMS}I")
MOST_SKETCHED_FIELDS = 12
FIELDS_HEADER = struct.Struct("<IQ")
FIELD_ROWS_BYTES = GUARD_BYTES["each-field"] - FIELDS_HEADER.size


def guarded_row(
    document: Document,
    settings: SketchSettings,
    idf: IdfTable | None = None,
    with_facts: bool = False,
) -> bytes:
    """A document's whole row. The guards of a mapping, or of an empty text, stay zero."""
    features = weighted_set(document, settings.shingle, settings.weights, idf, settings.text)
    row = sketch_row(features, settings)
    fields = Fields([(document, 1)]) if isinstance(document, str) else document
    if isinstance(fields, Page) and fields.digest:
        return row
    if not (isinstance(fields, Fields) and len(features)):
        return row
    guards = b""
    if "figures" in settings.require:
        guards += _figures(fields, settings)
    if "each-field" in settings.require:
        guards += _field_rows(fields, settings, idf)
    if guards:
        fingerprint = (HEADER.unpack_from(row)[0] + xxh64_intdigest(guards)) % 2**64
        row = struct.pack("<Q", fingerprint) + row[8 : -len(guards)] + guards
    parts = {Part.FACTS: Facts.of(_main_texts(fields), settings.text).to_bytes()}
    if isinstance(fields, Page):
        parts[Part.SURROUNDINGS] = Surroundings.of(fields, settings.text).to_bytes()
    return with_heading(row, fields, settings) + join_parts(parts if with_facts else {})


def row_difference(
    settings: SketchSettings, earlier: bytes, later: bytes, threshold: float, guard: str | None
) -> Difference | None:
    """Why the later row is no copy, if it is not. `guard` is "facts", "words" or None."""
    rows = earlier, later
    a, b = (split_parts(row[settings.row_bytes :]) for row in rows)
    figures, fields = settings.guard_at("figures"), settings.guard_at("each-field")
    if figures and not _figures_allow(*(FIGURES.unpack_from(row, figures) for row in rows)):
        return "numbers"
    if fields and not _fields_allow(earlier[fields:], later[fields:], threshold):
        return "field"
    headings = a.get(Part.HEADING, b""), b.get(Part.HEADING, b"")
    if not headings_allow(*headings):
        return "heading"
    if not (guard and Part.FACTS in b):
        return None
    if Part.FACTS not in a:  # it was stored without the guard, so only an exact repeat is sure
        return None if earlier[:8] == later[:8] else "unverified"
    is_strict = guard == "words"
    found = facts_difference(
        Facts.from_bytes(a[Part.FACTS]), Facts.from_bytes(b[Part.FACTS]), is_strict
    )
    if not (Part.SURROUNDINGS in a and Part.SURROUNDINGS in b):
        return found
    first, second = (Surroundings.from_bytes(each[Part.SURROUNDINGS]) for each in (a, b))
    return page_difference(first, second, found, are_of_one_site(*headings), is_strict)


def _main_texts(fields: Fields) -> list[str]:
    """A page's menus and sidebars have dates and counters."""
    parts = fields.parts
    if isinstance(fields, Page):
        parts = (*parts[: fields.first_block], *fields.main_blocks)
    return [text for text, _ in parts]


def _figures(fields: Fields, settings: SketchSettings) -> bytes:
    hashes = {each for text in _main_texts(fields) for each in figure_hashes(text, settings.text)}
    terms = [1] + [0] * FIGURE_TERMS
    for value in seeded(np.fromiter(hashes, np.uint64), settings.seed).tolist():
        x = value % (FIGURE_PRIME - 1) + 1
        terms[1:] = [(term + x * lower) % FIGURE_PRIME for lower, term in pairwise(terms)]
    return FIGURES.pack(len(hashes), *terms[1:])


def _figures_allow(a: tuple[int, ...], b: tuple[int, ...]) -> bool:
    fewer, more = sorted([a, b])
    added = more[0] - fewer[0]
    quotient = [1]
    for k in range(1, FIGURE_TERMS + 1):
        known = sum(quotient[j] * fewer[k - j] for j in range(k))
        quotient.append((more[k] - known) % FIGURE_PRIME)
    return fewer[0] == 0 or (added < FIGURE_TERMS and not any(quotient[added + 1 :]))


def _field_settings(count: int, seed: int = 0) -> SketchSettings:
    """Three scales of two-bit samples, as many as fit, up to 128 a scale."""
    room = FIELD_ROWS_BYTES // min(count, MOST_SKETCHED_FIELDS)
    bins = 4 * min(32, (room - HEADER_BYTES) // 3)
    return SketchSettings(samples=2 * bins, bits=2, seed=seed)


def _field_rows(fields: Fields, settings: SketchSettings, idf: IdfTable | None) -> bytes:
    groups: list[tuple[tuple[str, float], ...]] = [(part,) for part in fields.parts]
    if isinstance(fields, Page):
        groups[fields.first_block :] = [fields.blocks]
    count = len(groups)
    small, rows = _field_settings(count, settings.seed), []
    for group in groups if count > 1 else ():
        alone = weighted_set(Fields(group), settings.shingle, settings.weights, idf, settings.text)
        rows.append(sketch_row(alone, small))
    others = np.zeros(1, np.uint64)
    for row in rows[MOST_SKETCHED_FIELDS:]:
        others = mix64(others + np.frombuffer(row, np.uint64, 1) + np.uint64(1))
    sketched = b"".join(rows[:MOST_SKETCHED_FIELDS]).ljust(FIELD_ROWS_BYTES, b"\0")
    return FIELDS_HEADER.pack(count, others[0]) + sketched


def _fields_allow(a: bytes, b: bytes, threshold: float) -> bool:
    count, others = FIELDS_HEADER.unpack_from(a)
    if (count, others) != FIELDS_HEADER.unpack_from(b):
        return False
    for place in range(min(count, MOST_SKETCHED_FIELDS) if count > 1 else 0):
        small = _field_settings(count)
        at = FIELDS_HEADER.size + place * small.row_bytes
        lighter, heavier = sorted(HEADER.unpack_from(row, at)[1] for row in (a, b))
        if heavier and (
            lighter / heavier + 1e-9 < threshold or estimate(small, a[at:], b[at:]) < threshold
        ):
            return False
    return True
