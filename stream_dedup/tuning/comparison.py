"""Two documents: how similar they are and what the filter makes of them, as JSON or as text."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace

import click

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.engine import Engine
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.features.document import Document, Fields, Page
from stream_dedup.files.tally import counted
from stream_dedup.records.options import Options
from stream_dedup.sketch.heading import heading_words
from stream_dedup.tuning.diff import Diff, count_words, shortened, word_diff
from stream_dedup.tuning.differences import HEADING, differences, own_figures, unlike_fields
from stream_dedup.views.numbers import percent, similarity
from stream_dedup.views.visible import visible

MOST_WORDS = 100_000
_FIGURES_SHOWN = 5
_LONGEST = 200  # characters of a heading that are shown

_CONTEXT_WORDS = 12
_CHANGED_WORDS = 100
_BLOCKS_SHOWN = 8
_BLOCK_CHARACTERS = 60


@dataclass(frozen=True)
class Comparison:
    """`verdict` is that of B, arriving after A. `estimate` is None where the sketches give none.

    `guard` is the one that kept B, with what it saw. `doubts` are ways in which a B that was
    dropped differs from A, each with the flag that would keep it, or "".
    """

    exact: float
    estimate: float | None
    standard_error: float | None
    threshold: float
    verdict: Verdict
    empty: list[str]
    diff: Diff
    guard: tuple[str, str] | None
    doubts: dict[str, str]
    pages: dict[str, Page]


def compare(a: Document, b: Document, options: Options) -> Comparison:
    sketcher = options.sketcher()
    sketches = sketcher.sketch_many([a, b])
    verdict = _verdict(a, b, options)
    pages = {name: each for name, each in (("A", a), ("B", b)) if isinstance(each, Page)}
    guard, doubts = None, {}
    if verdict.status == "duplicate":
        for kind in differences(options, has_pages=bool(pages)):
            if kind.test(a, b):
                remedy = kind.remedy or replace(options, threshold=1, contained=None)
                helps = _verdict(a, b, remedy).status != "duplicate"
                doubts[kind.name] = (kind.flag or "--threshold 1") if helps else ""
    elif name := sketcher.refusing_guard(sketches[0], sketches[1], options.threshold):
        is_decisive = _verdict(a, b, replace(options, require=())).status == "duplicate"
        guard = (name, _objection(name, a, b, options)) if is_decisive else None
    return Comparison(
        sketcher.exact_similarity(a, b),
        sketcher.similarity(*sketches),
        sketcher.standard_error(*sketches),
        options.threshold,
        verdict,
        [name for name, sketch in zip("AB", sketches, strict=True) if not sketch.total_weight],
        word_diff(a, b, MOST_WORDS, options.text),
        guard,
        doubts,
        pages,
    )


def _verdict(a: Document, b: Document, options: Options) -> Verdict:
    sketcher = options.sketcher()
    with Engine.open(options, sketcher) as engine:
        return engine.judge(Batch("AB", sketcher.sketch_many([a, b])))[1]


def _objection(guard: str, a: Document, b: Document, options: Options) -> str:
    """A guard goes by a summary, and refuses where that leaves it in doubt."""
    if guard == "figures":
        own = own_figures(a, b, options.text)
        if not all(own):
            return "one adds more numbers than the guard can check"
        in_a, in_b = (
            " ".join(each[:_FIGURES_SHOWN]) + " …" * (len(each) > _FIGURES_SHOWN) for each in own
        )
        return f"only A has {in_a}, and only B has {in_b}"
    if guard == "heading" and isinstance(a, str | Fields) and isinstance(b, str | Fields):
        in_a, in_b = (" ".join(heading_words(each, options.text))[:_LONGEST] for each in (a, b))
        return f'A is headed "{in_a}", and B "{in_b}"'
    unlike = unlike_fields(a, b, options, options.sketcher())
    listed = ", ".join(f"{path} is {similarity(alike)} similar" for path, alike in unlike.items())
    return listed or "a field's estimate is under the threshold"


def to_json(comparison: Comparison) -> str:
    hunks = comparison.diff.hunks
    pages = {name.lower(): _page_as_json(page) for name, page in comparison.pages.items()}
    # Of pages, programs know it by this name.
    differs_in = [
        "the headline" if pages and each == HEADING else each for each in comparison.doubts
    ]
    if_any = {
        "guard": comparison.guard and comparison.guard[0],
        "contained": comparison.verdict.contained,
        "differs_in": differs_in,
        "pages": pages,
    }
    return json.dumps(
        {
            "exact": comparison.exact,
            "estimate": comparison.estimate,
            "standard_error": comparison.standard_error,
            "threshold": comparison.threshold,
            "status": comparison.verdict.status,
            "diff": [{"same": h.is_same, "a": "".join(h.a), "b": "".join(h.b)} for h in hunks],
            "diff_complete": comparison.diff.is_complete,
        }
        | {name: value for name, value in if_any.items() if value},
        indent=2,
    )


def to_text(comparison: Comparison) -> str:
    """With colours, which click.echo leaves out unless it writes to a terminal."""
    lines = [
        f"Exact similarity  {similarity(comparison.exact)}",
        f"Estimate          {_estimate(comparison)}",
        f"Verdict           {_outcome(comparison)}",
    ]
    for name, flag in comparison.doubts.items():
        lines.append(f"They differ in    {name}" + (f": {flag} keeps B" if flag else ""))
    for name, page in comparison.pages.items():
        lines += ["", *_page_as_text(name, page)]
    if diff := "".join(_marked(comparison.diff)).strip():
        lines += ["", diff]
    if not comparison.diff.is_complete:
        lines += ["", f"The diff covers the first {MOST_WORDS:,} words; the figures cover all."]
    return "\n".join(lines)


def _estimate(comparison: Comparison) -> str:
    if comparison.estimate is not None:
        error = f"{comparison.standard_error:.4f}"
        return f"{similarity(comparison.estimate)} ± {error} (one standard error)"
    if comparison.empty:
        return f"none: no words in {' or '.join(comparison.empty)}"
    return "none: one is several times the size of the other"


def _outcome(comparison: Comparison) -> str:
    status, threshold = comparison.verdict.status, comparison.threshold
    if status == "empty":
        return "empty: B always passes"
    is_dropped = status == "duplicate"
    line = f"{click.style(status, bold=True)}: after A, B is {'dropped' if is_dropped else 'kept'}"
    line += f" at --threshold {similarity(threshold)}"
    if comparison.guard:
        name, objection = comparison.guard
        return f"{line}, by --require {name}: {visible(objection)}"
    if share := comparison.verdict.contained:
        return f"{line}, by --contained: {percent(share)} of it lies inside A"
    if is_dropped == (comparison.exact >= threshold):
        return line
    if not is_dropped and round(comparison.estimate or 0, 4) >= threshold:
        return f"{line}, since the index misses a few pairs this near the threshold"
    return f"{line}, since the filter goes by the estimate"


def _shares(page: Page) -> list[float]:
    """Each part's share of the page's weight."""
    amounts = [count_words(text) * weight for text, weight in page.parts]
    total = sum(amounts) or 1
    return [amount / total for amount in amounts]


def _page_as_json(page: Page) -> dict[str, object]:
    main = dict(page.main_blocks)
    return {
        "headline": page.heading.splitlines(),
        "story": page.text,
        "rest": "\n".join(text for text, _ in page.blocks if text not in main),
        "blocks": [
            {"text": text, "weight": weight, "share": round(share, 4)}
            for (text, weight), share in zip(page.parts, _shares(page), strict=True)
        ],
    }


def _page_as_text(name: str, page: Page) -> Iterator[str]:
    """The heading, and the blocks that count for most, in the page's order."""
    if not page.parts:
        yield f"Page {name} has no text of its own, like a consent wall or an empty script shell"
        return
    heading = " and ".join(f'"{visible(line)}"' for line in page.heading.splitlines())
    yield f"Heading of {name}      {heading or 'none'}"
    yield "  Share  Weight  Text"
    shares = _shares(page)
    by_share = sorted(range(len(shares)), key=lambda at: -shares[at])
    for at in sorted(by_share[:_BLOCKS_SHOWN]):
        text, weight = page.parts[at]
        excerpt = visible(text[:_BLOCK_CHARACTERS]) + "…" * (len(text) > _BLOCK_CHARACTERS)
        yield f"{percent(shares[at]):>7}  {weight:6.3f}  {excerpt}"
    if others := by_share[_BLOCKS_SHOWN:]:
        share = percent(sum(shares[at] for at in others))
        yield f"{share:>7}          {counted(len(others), 'other block')}; --json lists them"


def _marked(diff: Diff) -> Iterator[str]:
    """As `git diff --word-diff` writes it."""
    for hunk in diff.hunks:
        if hunk.is_same:
            yield _passage(hunk.b, _CONTEXT_WORDS)
            continue
        space = ""
        for words, marks, colour in (hunk.a, "[-{}-]", "red"), (hunk.b, "{{+{}+}}", "green"):
            if text := _passage(words, _CHANGED_WORDS):
                space = text[len(text.rstrip()) :]
                yield click.style(marks.format(text.rstrip()), fg=colour)
        yield space


def _passage(words: list[str], kept: int) -> str:
    start, skipped, end = shortened(words, kept)
    return visible(f"{start}[… {skipped:,} words …] {end}" if skipped else start)
