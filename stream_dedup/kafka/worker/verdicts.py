"""A batch of sketched records to verdicts, and those to the outbox."""

import time

import msgspec
import numpy as np

from stream_dedup.dedup.engine import Engine
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.kafka.client.topic import Record
from stream_dedup.kafka.worker.figures import Match
from stream_dedup.kafka.worker.formats import Decoder, Envelope
from stream_dedup.kafka.worker.output import Output, choose_output
from stream_dedup.kafka.worker.settings import WorkerSettings
from stream_dedup.kafka.worker.transaction import Transaction
from stream_dedup.sketch.settings import SketchSettings
from stream_dedup.sketch.sketches import Sketches


def judge(transaction: Transaction, engine: Engine, settings: WorkerSettings) -> None:
    output, outcome, now = choose_output(settings, transaction), transaction.outcome, time.time()
    decode = Decoder(msgspec.msgpack.Decoder(Envelope), f"a record in {settings.sketched}")
    envelopes = decode.all([r.headers[-1][1] if r.headers else None for r in transaction.records])
    deliverable = list(zip(transaction.records, envelopes, strict=True))
    if not output.takes_all(transaction.records, envelopes):
        deliverable = [pair for pair in deliverable if not _refused(transaction, output, *pair)]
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
            transaction.reject(record, record.headers[:-1], envelope, cause)
            continue
        statuses.append("tombstone" if verdict is None else verdict.status)
        if verdict and verdict.duplicate_of is not None and verdict.similarity is not None:
            outcome.matches.append(
                Match(envelope.id, verdict.duplicate_of, verdict.similarity, now)
            )
    outcome.statuses.update(statuses)
    outcome.timestamps = [envelope.timestamp for envelope in documents if envelope.timestamp]


def _refused(transaction: Transaction, output: Output, record: Record, envelope: Envelope) -> bool:
    if cause := record.value is not None and output.refusal(record, envelope):
        transaction.reject(record, record.headers[:-1], envelope, cause)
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
