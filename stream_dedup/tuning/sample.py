"""What `tune` and `compare` read, and what the real filter does to that at each threshold."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stream_dedup.dedup.batch import Batch, addressed, wall_clock
from stream_dedup.dedup.engine import Engine, check_settings
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import DocumentError, InputError, SettingsError
from stream_dedup.features.document import Document
from stream_dedup.files.blocks import plain_suffix
from stream_dedup.files.formats.reader import FileBatch
from stream_dedup.files.inputs import Inputs
from stream_dedup.files.sources import STDIN
from stream_dedup.files.writers import Rejects
from stream_dedup.records.columns import names, suggestion
from stream_dedup.records.options import Options
from stream_dedup.views.chart import SIMILARITY_STEPS

MOST_BYTES = 2**30

_LIKE_A_PATH = re.compile(r"[^\s/]*/\S*|\S+\.\w{1,5}|.*\.(txt|html?|md|jsonl?)", re.ASCII)
_NOT_PLAIN_TEXT = re.compile(r"\.(x?html?|jsonl?|ndjson|[ct]sv|warc|wet)")


@dataclass
class Sample:
    """Column by column. A record without a label has "". `is_all` unless the inputs go on."""

    ids: list[str] = field(default_factory=list)
    documents: list[Document] = field(default_factory=list)
    scopes: list[str | None] = field(default_factory=list)
    times: list[int] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    rejected: int = 0
    is_all: bool = True

    def __len__(self) -> int:
        return len(self.ids)


def read_sample(
    inputs: Inputs,
    limit: int,
    rejects: Rejects,
    label_field: str | None = None,
    on_progress: Callable[[int], None] = lambda records: None,
) -> Sample:
    """The first `limit` documents. A random choice would part most copies from their originals."""
    sample, held_bytes, hint = Sample(), 0, ""
    for batch in inputs.batches():
        parsed = batch.parsed
        count = min(len(parsed.ids), limit - len(sample) if held_bytes < MOST_BYTES else 0)
        if count < len(parsed.ids):
            sample.is_all = False
            parsed.rejected = [bad for bad in parsed.rejected if bad[0] < parsed.positions[count]]
        rejects.take(batch)
        sample.rejected = rejects.count
        if label_field is not None:
            sample.labels += [_label(batch, at, label_field) for at in parsed.positions[:count]]
            hint = hint or _hint(batch, label_field)
        sample.ids += parsed.ids[:count]
        sample.documents += addressed(parsed, inputs.options.guards)[:count]
        sample.scopes += parsed.scopes[:count] if parsed.scopes else [None] * count
        sample.times += parsed.times[:count] if parsed.times else [wall_clock()] * count
        held_bytes += batch.chunk.size
        on_progress(len(sample))
        if not sample.is_all:
            break
    if sample.labels and not any(sample.labels):
        raise InputError(f"--label-field: no record has a value in {label_field!r}{hint}")
    return sample


def _label(batch: FileBatch, position: int, path: str) -> str:
    try:
        return names([batch.reader.whole(batch, position)], path)[0]
    except DocumentError as error:
        place = batch.reader.place(batch.chunk.lines[position])
        raise InputError(f"{place}: --label-field: {error.cause}") from None


def _hint(batch: FileBatch, path: str) -> str:
    records = (batch.reader.whole(batch, at) for at in batch.parsed.positions[:1])
    return "".join(suggestion(path, batch.reader.parser.paths_in(record)) for record in records)


def is_file(argument: str) -> bool:
    """Raises rather than compare the name of a file that was mistyped."""
    # Unlike Path.exists, this is simply false for a text that is too long to be a name.
    if argument == STDIN or os.path.lexists(argument):
        return True
    if len(argument) < 256 and _LIKE_A_PATH.fullmatch(argument):
        raise InputError(f"{argument}: no such file; to compare it as a text, add --literal")
    return False


def read_document(
    path: str, options: Options, *, format: str, encoding: str | None, warn: Callable[[str], None]
) -> Document:
    """A file is one text, unless its name or the options say that it is a page or a record."""
    if os.path.isdir(path):  # noqa: PTH112
        raise SettingsError(f"{path} is a folder; name a file in it, or add --literal for a text")
    if format == "auto":
        names_fields = options.text_field or options.html_field or options.features_field
        suffix = plain_suffix(path)
        is_structured = _NOT_PLAIN_TEXT.fullmatch(suffix) if suffix else names_fields
        format = "auto" if is_structured else "text"
    documents: list[Document] = []
    for batch in Inputs([path], options, format=format, encoding=encoding, warn=warn).batches():
        for position, cause in batch.parsed.rejected:
            raise InputError(f"{batch.reader.place(batch.chunk.lines[position])}: {cause}")
        documents += addressed(batch.parsed, batch.reader.parser.options.guards)
        if len(documents) > 1:
            raise InputError(f"{path} has several records; `stream-dedup tune` compares those")
    return documents[0] if documents else None


@dataclass(frozen=True)
class Outcome:
    """Each record's verdict. Ids may repeat, so verdicts name records by their places."""

    options: Options
    verdicts: Sequence[Verdict]

    @cached_property
    def originals(self) -> NDArray[np.int64]:
        """For each record, the place of the one that it duplicates, or -1."""
        return np.array([int(verdict.duplicate_of or -1) for verdict in self.verdicts])

    @property
    def dropped(self) -> NDArray[np.int64]:
        """The places of the duplicates."""
        return np.flatnonzero(self.originals >= 0)

    @property
    def clusters(self) -> dict[int, list[int]]:
        """The places of the duplicates, by that of their original."""
        places: dict[int, list[int]] = {}
        for place in self.dropped.tolist():
            places.setdefault(self.originals[place], []).append(place)
        return places

    @cached_property
    def look_alikes(self) -> dict[str, list[int]]:
        """The places of the records that a guard kept, by difference, the commonest first."""
        places: dict[str, list[int]] = {}
        for place, verdict in enumerate(self.verdicts):
            if verdict.difference:
                places.setdefault(verdict.difference, []).append(place)
        return dict(sorted(places.items(), key=lambda item: -len(item[1])))

    @property
    def look_alike_count(self) -> int:
        return sum(map(len, self.look_alikes.values()))

    @property
    def empty_count(self) -> int:
        return sum(verdict.status == "empty" for verdict in self.verdicts)


def thresholds_for(options: Options) -> list[float]:
    """Those that the index accepts with these sketches. Raises if the options' own is not one."""
    settings, thresholds = options.sketcher().settings, {options.threshold}
    check_settings(settings, options.rule, options.memory_bytes)
    for step in SIMILARITY_STEPS:
        with suppress(SettingsError):
            check_settings(settings, replace(options.rule, threshold=step), options.memory_bytes)
            thresholds.add(step)
    return sorted(thresholds)


def sweep(sample: Sample, options: Options, thresholds: Sequence[float]) -> Iterator[Outcome]:
    """A whole run for each threshold: which records are originals depends on it."""
    sketcher = options.sketcher()
    sketches = sketcher.sketch_many(sample.documents)
    places = [str(place) for place in range(len(sketches))]
    for threshold in thresholds:
        used = replace(options, threshold=threshold)
        with Engine.open(used, sketcher) as engine:
            verdicts = engine.judge(Batch(places, sketches, sample.scopes, sample.times))
        yield Outcome(used, verdicts)


def run_once(sample: Sample, options: Options) -> Outcome:
    return next(sweep(sample, options, [options.threshold]))
