"""The `run` loop: read ahead, sketch on every core, judge and write in order."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from operator import itemgetter
from pathlib import Path

from stream_dedup.dedup.engine import Engine
from stream_dedup.files.field_check import FieldCheck
from stream_dedup.files.formats.reader import Batch, PendingBatch
from stream_dedup.files.inputs import Inputs
from stream_dedup.files.overlap import refuse_overlap
from stream_dedup.files.parallel import map_in_order
from stream_dedup.files.receipt import is_already_done, receipt_note
from stream_dedup.files.sink import Sink, is_replaceable
from stream_dedup.files.tally import Tally
from stream_dedup.files.writers import OutputWriter, RejectsWriter
from stream_dedup.sketch.sketcher import Sketcher
from stream_dedup.sketch.sketches import Sketches


def run(
    inputs: Inputs,
    *,
    output: str,
    rejects: str | None,
    state: Path | None,
    on_progress: Callable[[int], None],
) -> str:
    """Returns the summary. Over files it counts whole or not at all; on a stream, by batch."""
    refuse_overlap(inputs, {"--output": output, "--rejects": rejects})
    options, is_atomic = inputs.options, not inputs.has_stream
    has_receipt = state is not None and is_atomic and is_replaceable(output)
    sketcher = options.sketcher()
    with ExitStack() as stack:
        engine = stack.enter_context(
            Engine(
                sketcher.settings,
                options.rule,
                recorded=options.recorded(sketcher),
                state=state,
                memory=options.memory_bytes,
            )
        )
        if has_receipt and is_already_done(engine, inputs, output):
            return f"Already done: an earlier run wrote {output} from these inputs. Left alone."
        output_sink = stack.enter_context(Sink(output, is_atomic=is_atomic))
        rejects_sink = stack.enter_context(Sink(rejects, is_atomic=is_atomic)) if rejects else None
        loop = _Loop(
            engine,
            OutputWriter(output_sink, options.mode),
            RejectsWriter(rejects_sink) if rejects_sink else None,
            commits_each_batch=not is_atomic or state is None,
        )
        prepared = map_in_order(partial(_begin, sketcher), inputs.pending_batches())
        stack.enter_context(closing(prepared))
        check = FieldCheck(inputs.warn, may_wait=is_atomic)
        for batch, sketches in check.checked(prepared, itemgetter(0)):
            loop.take(batch, sketches)
            on_progress(loop.tally.counts.total())

        # The order matters. Until the commit, a repeat of the command writes the same files again.
        for sink in filter(None, (rejects_sink, output_sink)):
            sink.finish(sync=state is not None)
        notes = receipt_note(inputs, output_sink.digest.intdigest()) if has_receipt else {}
        engine.commit(notes, sync=state is not None)
        return loop.tally.summary(engine.stats())


def _begin(sketcher: Sketcher, parse: PendingBatch) -> Callable[[], tuple[Batch, Sketches]]:
    """Parsing holds the GIL, so on another thread it would only make the judge wait for it."""
    batch = parse()
    return lambda: (batch, sketcher.sketch_many(batch.parsed.documents))


class _Loop:
    """The part of the loop that must see the batches in order."""

    def __init__(
        self,
        engine: Engine,
        output: OutputWriter,
        rejects: RejectsWriter | None,
        *,
        commits_each_batch: bool,
    ) -> None:
        self.tally = Tally()
        self._engine = engine
        self._output = output
        self._rejects = rejects
        self._commits_each_batch = commits_each_batch

    def take(self, batch: Batch, sketches: Sketches) -> None:
        if batch.parsed.rejected:
            if self._rejects is None:
                # What precedes a bad record is answered, wherever its batch happened to begin.
                good = batch.before_first_rejection()
                self._answer(
                    good, Sketches(sketches.settings, sketches.rows[: len(good.parsed.ids)])
                )
                raise batch.first_rejection()
            self._rejects.write(batch)
        self._answer(batch, sketches)

    def _answer(self, batch: Batch, sketches: Sketches) -> None:
        parsed = batch.parsed
        verdicts = self._engine.judge(parsed.ids, sketches, parsed.scopes, parsed.times)
        self._output.write(batch, verdicts)
        if self._commits_each_batch:
            self._engine.commit()
        self.tally.add(batch, verdicts)
