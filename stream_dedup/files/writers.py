"""Writes judged records in the chosen mode, and rejected ones with their causes."""

import base64
from collections.abc import Sequence

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.files.errors import InputError
from stream_dedup.files.formats.reader import JSON_LINES, Batch, Form, encode_object
from stream_dedup.files.sink import Sink
from stream_dedup.records.events import feed_event
from stream_dedup.records.options import Mode


class OutputWriter:
    def __init__(self, sink: Sink, mode: Mode) -> None:
        self._sink = sink
        self._mode = mode
        self._form: Form | None = None

    def write(self, batch: Batch, verdicts: Sequence[Verdict]) -> None:
        if self._mode == "feed":
            form, records = JSON_LINES, list(map(feed_event, batch.parsed.ids, verdicts))
        elif self._mode == "tag":
            form = batch.reader.tag_form
            records = [batch.reader.tagged(batch, verdicts)] if verdicts else []
        else:
            form, records = batch.reader.filter_form, _kept(batch, verdicts)
        self._begin(form, batch.reader.source)
        if form.is_packed_by_record:
            for record in records:
                self._sink.write(record, unfinished=batch.chunk.unfinished)
        elif records:
            self._sink.write(b"\n".join([*records, b""]))

    def _begin(self, form: Form, source: str) -> None:
        if self._form is None:
            self._form = form
            if form.header:
                self._sink.write(form.header)
        elif form != self._form:
            raise InputError(
                f"{source} would be written as {form.name}, but the inputs before it as "
                f"{self._form.name}; use --mode feed, or a run for each with one --state"
            )


def _kept(batch: Batch, verdicts: Sequence[Verdict]) -> list[bytes]:
    judged = zip(batch.parsed.positions, verdicts, strict=True)
    dropped = {position for position, verdict in judged if verdict.status == "duplicate"}
    dropped.update(position for position, _ in batch.parsed.rejected)
    return [record for at, record in enumerate(batch.reader.untouched(batch)) if at not in dropped]


class RejectsWriter:
    """JSON Lines, as schemas/rejected-record.schema.json describes."""

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._carried: bytes | None = None  # inside a record in pieces: what base64 left over

    def write(self, batch: Batch) -> None:
        chunk, lines = batch.chunk, []
        for position, cause in batch.parsed.rejected:
            about = {"file": batch.reader.source, "line": chunk.lines[position], "error": cause}
            raw = chunk.raw[position]
            if chunk.unfinished or self._carried is not None:
                lines.append(self._piece(encode_object(about), raw, chunk.unfinished))
                continue
            try:
                lines.append(encode_object({**about, "record": raw.decode()}) + b"\n")
            except UnicodeDecodeError:
                lines.append(self._piece(encode_object(about), raw, unfinished=False))
        self._sink.write(b"".join(lines))

    def _piece(self, about: bytes, raw: bytes, unfinished: bool) -> bytes:
        opening = about[:-1] + b',"record_base64":"' if self._carried is None else b""
        raw = (self._carried or b"") + raw
        if not unfinished:
            self._carried = None
            return opening + base64.b64encode(raw) + b'"}\n'
        whole = len(raw) - len(raw) % 3
        self._carried = raw[whole:]
        return opening + base64.b64encode(raw[:whole])
