"""The first records of some inputs, held in memory."""

from collections.abc import Callable
from dataclasses import dataclass, field

from stream_dedup.dedup.clock import wall_clock
from stream_dedup.errors import DocumentError
from stream_dedup.features.document import Document
from stream_dedup.files.errors import InputError
from stream_dedup.files.formats.reader import Batch
from stream_dedup.files.inputs import Inputs
from stream_dedup.files.writers import RejectsWriter
from stream_dedup.records.columns import names
from stream_dedup.records.fields import suggestion

MOST_BYTES = 2**30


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
    *,
    label_field: str | None = None,
    rejects: RejectsWriter | None = None,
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
        if parsed.rejected:
            if rejects is None:
                raise batch.first_rejection()
            rejects.write(batch)
            sample.rejected += 0 if batch.chunk.unfinished else len(parsed.rejected)
        if label_field is not None:
            sample.labels += [_label(batch, at, label_field) for at in parsed.positions[:count]]
            hint = hint or _hint(batch, label_field)
        sample.ids += parsed.ids[:count]
        sample.documents += parsed.documents[:count]
        sample.scopes += parsed.scopes[:count] if parsed.scopes else [None] * count
        sample.times += parsed.times[:count] if parsed.times else [wall_clock()] * count
        held_bytes += sum(map(len, batch.chunk.raw))
        on_progress(len(sample))
        if not sample.is_all:
            break
    if sample.labels and not any(sample.labels):
        raise InputError(f"--label-field: no record has a value in {label_field!r}{hint}")
    return sample


def _label(batch: Batch, position: int, path: str) -> str:
    try:
        return names([batch.reader.whole(batch, position)], path)[0]
    except DocumentError as error:
        place = batch.reader.place(batch.chunk.lines[position])
        raise InputError(f"{place}: --label-field: {error.cause}") from None


def _hint(batch: Batch, path: str) -> str:
    records = (batch.reader.whole(batch, at) for at in batch.parsed.positions[:1])
    return "".join(suggestion(path, batch.reader.parser.paths_in(record)) for record in records)
