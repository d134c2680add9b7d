"""A batch of sketched records to verdicts, and those to the outbox."""

import time

import msgspec
import numpy as np

from stream_dedup.dedup.engine import Engine
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.kafka.client.topic import Record
from stream_dedup.kafka.worker.batch import Batch
from stream_dedup.kafka.worker.figures import Match
from stream_dedup.kafka.worker.formats import Decoder, Envelope
from stream_dedup.kafka.worker.output import Output, choose_output
from stream_dedup.kafka.worker.settings import WorkerSettings
from stream_dedup.sketch.settings import SketchSettings
from stream_dedup.sketch.sketches import Sketches


def judge(batch: Batch, engine: Engine, settings: WorkerSettings) -> None:
    output, tally, now = choose_output(settings, batch), batch.tally, time.time()
    decode = Decoder(msgspec.msgpack.Decoder(Envelope), f"a record in {settings.sketched}")
    envelopes = decode.all([r.headers[-1][1] if r.headers else None for r in batch.records])
    deliverable = list(zip(batch.records, envelopes, strict=True))
    if not output.takes_all(batch.records, envelopes):
        deliverable = [pair for pair in deliverable if not _refused(batch, output, *pair)]
    documents = [envelope for record, envelope in deliverable if record.value is not None]
    verdicts = iter(_verdicts(documents, engine, settings.sketcher.settings))
    statuses: list[str] = []
    for record, envelope in deliverable:
        verdict = None if record.value is None else next(verdicts)
        if verdict is None:
            cause = output.send_tombstone(record, envelope)
        else:
            cause = output.send(record, envelope, verdict)
        if cause:
            batch.reject(record, record.headers[:-1], envelope, cause)
            continue
        statuses.append("tombstone" if verdict is None else verdict.status)
        if verdict and verdict.duplicate_of is not None and verdict.similarity is not None:
            tally.matches.append(Match(envelope.id, verdict.duplicate_of, verdict.similarity, now))
    tally.statuses.update(statuses)
    tally.timestamps = [envelope.timestamp for envelope in documents if envelope.timestamp]


def _refused(batch: Batch, output: Output, record: Record, envelope: Envelope) -> bool:
    if cause := record.value is not None and output.refusal(record, envelope):
        batch.reject(record, record.headers[:-1], envelope, cause)
    return bool(cause)


def _verdicts(envelopes: list[Envelope], engine: Engine, layout: SketchSettings) -> list[Verdict]:
    rows = np.frombuffer(bytearray().join([envelope.sketch for envelope in envelopes]), np.uint8)
    scopes = [envelope.scope or None for envelope in envelopes]
    return engine.judge(
        [envelope.id for envelope in envelopes],
        Sketches(layout, rows.reshape(-1, layout.row_bytes)),
        scopes if any(scopes) else None,
        [envelope.time for envelope in envelopes],
    )
