"""Two documents: how similar they are and what the filter makes of them, as JSON or as text."""

import json
from collections.abc import Iterator
from dataclasses import dataclass

import click

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.features.document import Document, Page
from stream_dedup.files.tally import counted
from stream_dedup.records.options import Options
from stream_dedup.tuning.diff import DIFFERENCES, Diff, count_words, shortened, verdict_diff
from stream_dedup.tuning.sample import Sample
from stream_dedup.tuning.sweep import run_once
from stream_dedup.views.numbers import percent, similarity
from stream_dedup.views.visible import visible

MOST_WORDS = 100_000
_CONTEXT_WORDS = 12
_CHANGED_WORDS = 100
_BLOCKS_SHOWN = 8
_BLOCK_CHARACTERS = 60


@dataclass(frozen=True)
class Comparison:
    """`verdict` is that of B, arriving after A. `estimate` is None where the sketches give none.

    `guard` is the one that kept B, as `--require` names it.
    """

    exact: float
    estimate: float | None
    standard_error: float | None
    threshold: float
    verdict: Verdict
    empty: list[str]
    diff: Diff
    guard: str | None
    pages: dict[str, Page]


def compare(a: Document, b: Document, options: Options) -> Comparison:
    sketcher = options.sketcher()
    sketches = sketcher.sketch_many([a, b])
    pair = Sample(["A", "B"], [a, b], scopes=[None, None], times=[0, 0])
    _, verdict = run_once(pair, options).verdicts
    return Comparison(
        sketcher.exact_similarity(a, b),
        sketcher.similarity(*sketches),
        sketcher.standard_error(*sketches),
        options.threshold,
        verdict,
        [name for name, sketch in zip("AB", sketches, strict=True) if not sketch.total_weight],
        verdict_diff(a, b, verdict, MOST_WORDS, options.text),
        verdict.difference and sketcher.refusing_guard(sketches[0], sketches[1], options.threshold),
        {name: each for name, each in (("A", a), ("B", b)) if isinstance(each, Page)},
    )


def to_json(comparison: Comparison) -> str:
    hunks = comparison.diff.hunks
    pages = {name.lower(): _page_as_json(page) for name, page in comparison.pages.items()}
    if_any = {
        "guard": comparison.guard,
        "difference": comparison.verdict.difference,
        "contained": comparison.verdict.contained,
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
    if difference := comparison.verdict.difference:
        lines.append(f"Difference        {difference}: {DIFFERENCES[difference]}")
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
        return f"{line}, by --require {comparison.guard}; --require none drops it"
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
