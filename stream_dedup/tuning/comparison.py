"""Two documents: how similar they are and what the filter makes of them, as JSON or as text."""

import json
from collections.abc import Iterator

import click

from stream_dedup.features.document import Document, Page
from stream_dedup.records.options import Options
from stream_dedup.tuning.diff import DIFFERENCES, Diff, count_words, shortened, verdict_diff
from stream_dedup.tuning.sample import Sample, run_once
from stream_dedup.units import counted
from stream_dedup.views.view import percent, similarity, visible

MOST_WORDS = 100_000
_CONTEXT_WORDS = 12
_CHANGED_WORDS = 100
_BLOCKS_SHOWN = 8
_BLOCK_CHARACTERS = 60


class Comparison:
    """`verdict` is that of B, arriving after A. `estimate` is None where the sketches give none.

    `guard` is the one that kept B, as `--require` names it.
    """

    def __init__(self, a: Document, b: Document, options: Options) -> None:
        sketcher, self.threshold = options.sketcher(), options.threshold
        first, second = sketcher.sketch_many([a, b])
        _, self.verdict = run_once(Sample(["A", "B"], [a, b], [None] * 2, [0, 0]), options).verdicts
        self.exact = sketcher.exact_similarity(a, b)
        self.estimate = sketcher.similarity(first, second)
        self.standard_error = sketcher.standard_error(first, second)
        self.empty = [name for name, each in (("A", first), ("B", second)) if not each.total_weight]
        self.diff = verdict_diff(a, b, self.verdict, MOST_WORDS, options.text)
        is_kept = self.verdict.difference
        self.guard = sketcher.refusing_guard(first, second, self.threshold) if is_kept else None
        self.pages = {name: each for name, each in (("A", a), ("B", b)) if isinstance(each, Page)}

    def as_json(self) -> str:
        always = {
            "exact": self.exact,
            "estimate": self.estimate,
            "standard_error": self.standard_error,
            "threshold": self.threshold,
            "status": self.verdict.status,
            "diff": [{"same": s, "a": "".join(a), "b": "".join(b)} for s, a, b in self.diff.hunks],
            "diff_complete": self.diff.is_complete,
        }
        if_any = {
            "guard": self.guard,
            "difference": self.verdict.difference,
            "contained": self.verdict.contained,
            "pages": {name.lower(): _page_as_json(page) for name, page in self.pages.items()},
        }
        return json.dumps(always | {name: each for name, each in if_any.items() if each}, indent=2)

    def as_text(self) -> str:
        """With colours, which click.echo leaves out unless it writes to a terminal."""
        lines = [
            f"Exact similarity  {similarity(self.exact)}",
            f"Estimate          {self._estimate()}",
            f"Verdict           {self._outcome()}",
        ]
        if difference := self.verdict.difference:
            lines.append(f"Difference        {difference}: {DIFFERENCES[difference]}")
        for name, page in self.pages.items():
            lines += ["", *_page_as_text(name, page)]
        if diff := "".join(_marked(self.diff)).strip():
            lines += ["", diff]
        if not self.diff.is_complete:
            lines += ["", f"The diff covers the first {MOST_WORDS:,} words; the figures cover all."]
        return "\n".join(lines)

    def _estimate(self) -> str:
        if self.estimate is not None:
            return f"{similarity(self.estimate)} ± {self.standard_error:.4f} (one standard error)"
        if self.empty:
            return f"none: no words in {' or '.join(self.empty)}"
        return "none: one is several times the size of the other"

    def _outcome(self) -> str:
        status, threshold = self.verdict.status, self.threshold
        if status == "empty":
            return "empty: B always passes"
        is_dropped = status == "duplicate"
        line = f"{click.style(status, bold=True)}: after A, B is "
        line += f"{'dropped' if is_dropped else 'kept'} at --threshold {similarity(threshold)}"
        if self.guard:
            return f"{line}, by --require {self.guard}; --require none drops it"
        if share := self.verdict.contained:
            return f"{line}, by --contained: {percent(share)} of it lies inside A"
        if is_dropped == (self.exact >= threshold):
            return line
        if not is_dropped and round(self.estimate or 0, 4) >= threshold:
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
