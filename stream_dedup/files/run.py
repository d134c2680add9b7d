"""The `run` loop: read ahead, parse and sketch on every core, judge and write in order."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from operator import attrgetter
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import TypeVar

from stream_dedup.dedup.batch import Batch, prepare_or_reject
from stream_dedup.dedup.engine import Engine, Stats, read_remembered
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import InputError, OutputError, SettingsError
from stream_dedup.files.field_check import checked
from stream_dedup.files.formats.reader import FileBatch, Parsed, PendingBatch
from stream_dedup.files.formats.revisits import Revisits
from stream_dedup.files.inputs import Inputs
from stream_dedup.files.outputs import Output, choose_outputs
from stream_dedup.files.receipt import is_already_done, receipt_notes
from stream_dedup.files.sink import is_replaceable
from stream_dedup.files.writers import Rejects
from stream_dedup.records.debezium import qualified
from stream_dedup.records.events import feed_entries
from stream_dedup.records.options import Options
from stream_dedup.records.pool import Pool, usable_cores
from stream_dedup.sketch.sketcher import Sketcher
from stream_dedup.units import counted

_FIRST_TABLE = "first table"
_LEAST_BYTES_TO_FORK = 2**18
_LEAST_BYTES_TO_SEND = 2**14  # of plain records, which are parsed in less time than sending takes

Task = TypeVar("Task")
Result = TypeVar("Result")

_TASKS_A_THREAD = 4  # under way at once, so that one slow task does not leave the others idle


def run(
    inputs: Inputs,
    output: str,
    dropped: str | None,
    rejects: str | None,
    state: Path | None,
    read_only: bool,
    jobs: int | None,
    on_progress: Callable[[int], None],
) -> str:
    """Returns the summary. Over files it counts whole or not at all; on a stream, by batch."""
    options, is_atomic = inputs.options, not inputs.has_stream
    if state and is_atomic and not options.time_field:
        options = options.defaulting(window="forever")  # a data set does not expire
    options = inputs.options = options.continuing(read_remembered(state), read_only=read_only)
    if options.upsert and inputs.format == "lines":
        raise SettingsError("--upsert needs records with ids, and --format lines has none")
    *_, out = outputs = choose_outputs(output, dropped, rejects, inputs)
    is_durable = state is not None and not read_only
    has_receipt = is_durable and out.is_atomic
    sketcher, jobs = options.sketcher(), jobs or usable_cores()
    is_small = is_atomic and inputs.size < _LEAST_BYTES_TO_FORK
    with ExitStack() as stack:
        pool = stack.enter_context(Pool(sketcher, 0 if jobs == 1 or is_small else jobs))
        engine = stack.enter_context(Engine.open(options, sketcher, state, read_only=read_only))
        if has_receipt and is_already_done(engine, inputs, out):
            if dropped and is_replaceable(dropped) and not Path(dropped).exists():
                raise OutputError(
                    f"{dropped} is missing, and cannot be made now: an earlier run wrote {output} "
                    "from these inputs, which the state holds; use a new --state"
                )
            return f"Already done: an earlier run wrote {output} from these inputs. Left alone."
        revisits = stack.enter_context(closing(Revisits()))
        for each in reversed(outputs):  # a folder first, since the other files may lie in it
            each.open(stack, revisits)
        set_aside = Rejects(stack, rejects, is_atomic=is_atomic)
        loop = _Loop(engine, outputs, set_aside, read_only, is_durable, inputs.has_stream)
        prepare, pending = partial(_prepare, pool), inputs.pending_batches()
        prepared: Iterator[FileBatch] = map(prepare, pending)
        if pool.size:
            mapped = map_in_order(prepare, pending, pool.size, may_block=inputs.has_stream)
            prepared = stack.enter_context(closing(mapped))
        for batch in checked(prepared, inputs.warn, may_wait=is_atomic):
            loop.take(batch)
            on_progress(loop.tally.counts.total())

        # The order matters. Until the commit, a repeat of the command writes the same files again.
        set_aside.finish(sync=is_durable)
        for each in outputs:
            each.finish(sync=is_durable)
        if is_durable:
            notes = receipt_notes(inputs, out) if has_receipt else {}
            engine.commit({**notes, **loop.notes}, sync=True)
        return loop.tally.summary(engine.stats(), revisits.restored, options, has_state=bool(state))


def _prepare(pool: Pool, pending: PendingBatch) -> FileBatch:
    reader, chunk, parse = pending
    has_pages = reader.reads_pages or reader.parser.options.html_field
    if has_pages or chunk.size >= _LEAST_BYTES_TO_SEND:
        return FileBatch(reader, chunk, *pool.call(_parse_and_sketch, parse))
    return FileBatch(reader, chunk, *_parse_and_sketch(pool.sketcher, parse))


def _parse_and_sketch(sketcher: Sketcher, parse: Callable[[], Parsed]) -> Parsed:
    parsed, objects = parse()
    return prepare_or_reject(parsed, sketcher), objects


class Tally:
    """What a run has done so far, and its closing summary."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._differences: Counter[str] = Counter()
        self._replacements = 0
        self._started = time.monotonic()

    def add(self, batch: FileBatch, verdicts: Sequence[Verdict]) -> None:
        if not batch.chunk.unfinished:
            rejected = len(batch.parsed.rejected)
            self.counts.update(map(attrgetter("status"), verdicts))
            self._differences.update(filter(None, map(attrgetter("difference"), verdicts)))
            self._replacements += sum(map(bool, map(attrgetter("replaces"), verdicts)))
            self.counts["rejected"] += rejected
            self.counts["other"] += len(batch.chunk.lines) - len(verdicts) - rejected

    def summary(self, stats: Stats, restored: int, options: Options, *, has_state: bool) -> str:
        counts, seconds = self.counts, time.monotonic() - self._started
        other = f", {counts['other']:,} not pages" if counts["other"] else ""
        lines = [
            f"{counted(counts.total(), 'record')}: {counted(counts['original'], 'original')}, "
            f"{counted(counts['duplicate'], 'duplicate')}, {counts['empty']:,} empty, "
            f"{counts['rejected']:,} rejected{other} "
            f"({seconds:.1f} s, {counts.total() / seconds:,.0f} records/s)"
        ]
        remarks = (
            (self._differences.total(), self._look_alikes(options, has_state)),
            (self._replacements, "kept in place of a copy with a lower rank"),
            (restored, "written though a duplicate, for a revisit record that refers to it"),
            (stats.late_times, "so late that earlier copies may have been reclaimed"),
            (stats.crowded, "in crowded buckets, so not compared with every candidate"),
        )
        lines += [f"{counted(count, 'record')} {remark}" for count, remark in remarks if count]
        return "\n".join(lines)

    def _look_alikes(self, options: Options, has_state: bool) -> str:
        counts = ", ".join(f"{name}: {count:,}" for name, count in self._differences.most_common())
        remark = f"kept though similar, for a difference ({counts})"
        # An update passes even as a duplicate, and a state refuses to give up a named guard.
        if options.upsert or (has_state and options.guards):
            return remark
        them = "it" if self._differences.total() == 1 else "them"
        mode = "" if options.mode == "filter" else " in filter mode"
        return f"{remark}; --require none would drop {them}{mode}"


@dataclass
class _Loop:
    """The part of a run that must see the batches in order."""

    engine: Engine
    outputs: list[Output]
    rejects: Rejects
    read_only: bool
    is_durable: bool
    is_stream: bool
    tally: Tally = field(default_factory=Tally)
    notes: dict[str, bytes] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if first := self.engine.note(_FIRST_TABLE):
            self.notes[_FIRST_TABLE] = first

    def take(self, batch: FileBatch) -> None:
        try:
            self.rejects.take(batch)
        except InputError:
            # What precedes a bad record is answered, wherever its batch happened to begin.
            self._answer(batch.before_first_rejection())
            raise
        self._answer(batch)

    def _qualify_ids(self, batch: Batch) -> None:
        """Change events of several tables may have the same keys."""
        if edits := batch.edits:
            ids = batch.ids = [*batch.ids]
            for at, edit in enumerate(edits):
                name = edit.table_name.encode(errors="replace")
                if name and name != self.notes.setdefault(_FIRST_TABLE, name):
                    ids[at] = qualified(edit.table_name, ids[at], edit)

    def _answer(self, batch: FileBatch) -> None:
        judge = self.engine.check if self.read_only else self.engine.judge
        self._qualify_ids(batch.parsed)
        verdicts = judge(batch.parsed)
        self.tally.add(batch, verdicts)
        options = batch.reader.parser.options
        if verdicts and options.mode == "feed" and options.rank_field and not self.read_only:
            entries = list(chain.from_iterable(map(feed_entries, batch.parsed.ids, verdicts)))
            batch.parsed.ids, verdicts = [id for id, _ in entries], [each for _, each in entries]
        for output in self.outputs:
            output.write(batch, verdicts)
        # Originals may outlast the run only once their records can be read from the output.
        is_delivered = self.is_stream and all(each.is_readable_unfinished for each in self.outputs)
        if not self.read_only and (is_delivered or not self.is_durable):
            self.engine.commit(self.notes)


def map_in_order(
    work: Callable[[Task], Result], tasks: Iterable[Task], threads: int, *, may_block: bool
) -> Generator[Result, None, None]:
    """Works on several threads. A result is given as soon as it is ready, even if `tasks` blocks.

    Unless it `may_block` for good, as a pipe may, it is not read once the generator is closed.
    """
    executor, room = ThreadPoolExecutor(threads), threading.Semaphore(_TASKS_A_THREAD * threads)
    futures: SimpleQueue[Future[Result] | BaseException | None] = SimpleQueue()

    def submit_all() -> None:
        try:
            for task in tasks:
                room.acquire()
                futures.put(executor.submit(work, task))  # which raises after the shutdown
        except BaseException as error:
            futures.put(error)
        futures.put(None)

    def take() -> Future[Result] | BaseException | None:
        while True:
            with suppress(Empty):  # a signal that comes just before a wait is seen only after it
                return futures.get(timeout=0.5)

    # A daemon, since nothing can wake a read of standard input.
    reading = threading.Thread(target=submit_all, daemon=True)
    reading.start()
    try:
        for future in iter(take, None):
            if isinstance(future, BaseException):
                raise future
            yield future.result()
            room.release()
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
        room.release()
        if not may_block:
            reading.join()
