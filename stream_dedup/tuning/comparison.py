"""Two documents: how similar they are, and what the filter makes of them."""

from dataclasses import dataclass

from stream_dedup.dedup.engine import Engine
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.features.document import Document
from stream_dedup.records.options import Options
from stream_dedup.tuning.diff import Diff, word_diff

MOST_WORDS = 100_000


@dataclass(frozen=True)
class Comparison:
    """`verdict` is that of B, arriving after A. `estimate` is None where the sketches give none."""

    exact: float
    estimate: float | None
    standard_error: float | None
    threshold: float
    verdict: Verdict
    empty: list[str]
    diff: Diff


def compare(a: Document, b: Document, options: Options) -> Comparison:
    sketcher = options.sketcher()
    sketches = sketcher.sketch_many([a, b])
    with Engine(
        sketcher.settings,
        options.rule,
        recorded=options.recorded(sketcher),
        state=None,
        memory=options.memory_bytes,
    ) as engine:
        verdicts = engine.judge("AB", sketches)
    return Comparison(
        sketcher.exact_similarity(a, b),
        sketcher.similarity(*sketches),
        sketcher.standard_error(*sketches),
        options.threshold,
        verdicts[1],
        [name for name, verdict in zip("AB", verdicts, strict=True) if verdict.status == "empty"],
        word_diff(a, b, MOST_WORDS),
    )
