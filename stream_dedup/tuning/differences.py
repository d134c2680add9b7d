"""Differences that hardly lower a similarity, and yet may make another document of a text."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

from stream_dedup.features.characters import symbols
from stream_dedup.features.document import Document, Fields, Page
from stream_dedup.features.text_options import TextOptions
from stream_dedup.features.words import figures
from stream_dedup.records.options import Options
from stream_dedup.sketch.heading import heading_words
from stream_dedup.sketch.sketcher import Sketcher
from stream_dedup.tuning.diff import text_of, word_diff

_MOST_WORDS = 10_000
_PASSAGE_WORDS = 2  # a copy often has one word replaced, such as a corrected name
HEADING = "the heading"
_END_OF_CLAUSE = re.compile(r"(?<=[^\W\d])[!?:;]+(?!\S)")


@dataclass(frozen=True)
class Difference:
    """A kind of difference. `remedy` heeds it, as `flag` does; without one, a threshold must."""

    name: str
    test: Callable[[Document, Document], object]
    flag: str = ""
    remedy: Options | None = None


def differences(options: Options, *, has_pages: bool) -> list[Difference]:
    """Those that documents read with these options can have."""
    if options.features_field:
        return []
    text, sketcher = options.text, options.sketcher()
    kinds = [
        Difference(
            "figures",
            lambda a, b: all(own_figures(a, b, text)),
            "--require figures",
            with_guard(options, "figures"),
        )
    ]
    if not (options.symbols or options.idf):  # a table holds for one way of reading
        with_symbols = replace(options, symbols=True)
        kinds.append(
            Difference(
                "symbols",
                lambda a, b: _differ_in_symbols(a, b, with_symbols.text),
                "--symbols",
                with_symbols,
            )
        )
    if len(options.text_field) > 1:
        kinds.append(
            Difference(
                "one whole field",
                lambda a, b: unlike_fields(a, b, options, sketcher),
                "--require each-field",
                with_guard(options, "each-field"),
            )
        )
    heading = Difference(HEADING, lambda a, b: _differ_in_heading(a, b, text))
    is_guarded = "heading" in options.guards or (has_pages and options.require != ())
    if not is_guarded:
        heading = replace(heading, flag="--require heading", remedy=with_guard(options, "heading"))
    passage = Difference("a passage of each text", lambda a, b: _have_own_passages(a, b, text))
    return [*kinds, heading, passage]


def with_guard(options: Options, guard: str) -> Options:
    return replace(options, require=tuple(sorted({*options.guards, guard})))


def own_figures(a: Document, b: Document, options: TextOptions) -> tuple[list[str], list[str]]:
    """The numbers that only A has, and those that only B has."""
    in_a, in_b = (dict.fromkeys(figures(text_of(each), options)) for each in (a, b))
    return [each for each in in_a if each not in in_b], [each for each in in_b if each not in in_a]


def unlike_fields(
    a: Document, b: Document, options: Options, sketcher: Sketcher
) -> dict[str, float]:
    """The fields whose exact similarity is under the threshold, with that similarity."""
    if not (isinstance(a, Fields) and isinstance(b, Fields)) or Page in (type(a), type(b)):
        return {}
    unlike = {}
    for (path, _), *parts in zip(options.content_fields, a.parts, b.parts, strict=True):
        first, second = (sketcher.weighted_set(text) for text, _ in parts)
        if (len(first) or len(second)) and (alike := first.similarity(second)) < options.threshold:
            unlike[path] = alike
    return unlike


def _differ_in_symbols(a: Document, b: Document, options: TextOptions) -> bool:
    """Whether symbols differ where the words around them do not."""
    a, b = (_END_OF_CLAUSE.sub("", text_of(each)) for each in (a, b))
    if _symbol_pattern().findall(a) == _symbol_pattern().findall(b):
        return False  # saves most of the diffs
    changes = (h for h in word_diff(a, b, _MOST_WORDS, options).hunks if not h.is_same)
    return any(
        not re.search(r"[^\W_]", _symbol_pattern().sub("", "".join(h.a + h.b))) for h in changes
    )


@cache
def _symbol_pattern() -> re.Pattern[str]:
    return re.compile(f"[{re.escape(''.join(map(chr, symbols())))}]")


def _differ_in_heading(a: Document, b: Document, options: TextOptions) -> bool:
    """A text of one line has no heading to speak of."""
    if not (isinstance(a, str | Fields) and isinstance(b, str | Fields)):
        return False
    pages = sum(isinstance(each, Page) for each in (a, b))
    has_body = pages == 2 if pages else any("\n" in text_of(each).strip() for each in (a, b))
    return has_body and heading_words(a, options) != heading_words(b, options)


def _have_own_passages(a: Document, b: Document, options: TextOptions) -> bool:
    """Whether each has words that the other lacks. A copy is more often just longer or shorter."""
    changes = [hunk for hunk in word_diff(a, b, _MOST_WORDS, options).hunks if not hunk.is_same]
    return min(sum(len(h.a) for h in changes), sum(len(h.b) for h in changes)) >= _PASSAGE_WORDS
