"""The filter as a library."""

import math
import reprlib
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import NoReturn, Self, TypeVar, cast

from stream_dedup.declared import declarations
from stream_dedup.dedup.batch import Batch, normal_scopes, prepare
from stream_dedup.dedup.dataframes import plain_values
from stream_dedup.dedup.engine import Engine, read_remembered
from stream_dedup.dedup.options import FilterOptions, with_preset
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import DocumentError, SettingsError, StateError
from stream_dedup.features.document import Document, Fields, Page
from stream_dedup.features.text_options import Names
from stream_dedup.pages.in_texts import fields_of, read_pages
from stream_dedup.sketch.sketcher import Sketcher
from stream_dedup.units import epoch_milliseconds

Time = datetime | float
"""A datetime (UTC if it has no zone), or seconds since the epoch."""

LATEST_SECONDS = 1e11  # the year 5138; more is surely a time in milliseconds
_PROCESS_ADVICE = (
    "add documents in the process that opened it, and let the others return them, or let each "
    "open the state with read_only=True"
)

_Result = TypeVar("_Result")
_Value = TypeVar("_Value")


class Deduplicator:
    """Judges documents in the order they are added. The first seen wins, unless outranked.

    A document is a text, Fields, Html, or a mapping of features to weights. It is a duplicate if
    its estimated weighted Jaccard similarity to an original in the `window` reaches `threshold`.
    With `contained`, it is also one if that share of it lies inside an original at least as long.
    With `renew`, a match restarts the original's window. With `upsert`, documents with one id are
    versions of each other. `memory` bounds the index.

    With a `state` folder, every call that returns is remembered after a restart or a kill, and
    after a power failure too once `close` has returned. A call that raises remembers nothing.
    With `read_only`, it can only check, and any number of processes may have the folder open.

    Documents are compared by runs of `shingle` words, three by default. That, `unit`, `symbols`,
    `fold`, `require`, `html_select` and `html_ignore` go to the Sketcher. For any other choice of
    features or sketch, pass a `sketcher` instead. A `preset`, such as "news", fills in the options
    that are not given: `False` or `()` switches one off. The rest come from the state, and
    failing that the threshold is 0.8 and the window 7 days. Safe to share between threads.
    """

    def __init__(
        self,
        threshold: float | None = None,
        window: str | timedelta | None = None,
        state: str | PathLike[str] | None = None,
        *,
        memory: str | int = "1GB",
        renew: bool | None = None,
        upsert: bool | None = None,
        read_only: bool = False,
        preset: str | None = None,
        contained: float | None = None,
        shingle: int | None = None,
        unit: str | None = None,
        symbols: bool | None = None,
        fold: Names | None = None,
        require: Names | None = None,
        html_select: str | None = None,
        html_ignore: str | None = None,
        sketcher: Sketcher | None = None,
    ) -> None:
        arguments, declared = dict(locals()), declarations(FilterOptions)
        given = with_preset(preset, **{name: arguments.get(name) for name in declared})
        if given.get("contained") is False:
            given["contained"] = None
        given["memory"] = memory
        folder = None if state is None else Path(state)
        remembered = read_remembered(folder)
        options = FilterOptions.given(**given).continuing(remembered, read_only=read_only)
        if sketcher is None:
            sketcher = options.sketcher()
        elif preset:
            raise SettingsError("a preset chooses its own Sketcher: give one or the other")
        elif both := [name for name in given if declared[name].sketcher]:
            raise SettingsError(f"give {' and '.join(both)} to the Sketcher, not to both")
        self._sketcher = sketcher._for_filter(options.page_method, options.require)
        options = replace(options, require=self._sketcher._require)
        self._lock = threading.Lock()
        self._engine = Engine.open(options, sketcher, folder, read_only=read_only)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"a Deduplicator cannot be pickled; {_PROCESS_ADVICE}")

    def add(
        self,
        id: str | int,
        document: Document,
        *,
        scope: str | None = None,
        time: Time | None = None,
        source: str | None = None,
        rank: float | None = None,
    ) -> Verdict:
        """Judges a document, and remembers it if it is an original.

        Only documents of one `scope` are compared. `time` defaults to the present. `source` says
        where the record came from: an original that comes again from there is an original again.
        A copy with a higher `rank` than its original's replaces that. None is the lowest.
        """
        id = id if type(id) is str else _id_text(id, 0)
        batch = self._prepare_one(id, document, scope, time, rank)
        if source is not None:
            batch.sources = _names([source], "source")
        return self._change(lambda engine: (engine.judge(batch), {}))[0]

    def add_many(
        self,
        ids: Iterable[str | int],
        documents: Iterable[Document],
        *,
        scopes: Iterable[str | None] | None = None,
        times: Iterable[Time] | None = None,
        sources: Iterable[str | None] | None = None,
        ranks: Iterable[float | None] | None = None,
    ) -> list[Verdict]:
        """The same verdicts as from `add`, one by one, several times faster.

        Each argument may be a column of pandas, Polars or Arrow. NaN and null are as None.
        """
        batch = self._prepare(ids, documents, scopes, times, ranks, sources)
        return self._change(lambda engine: (engine.judge(batch), {}))

    def check(
        self,
        document: Document,
        *,
        scope: str | None = None,
        time: Time | None = None,
        rank: float | None = None,
    ) -> Verdict:
        """The verdict that `add` would give a new id, without remembering or renewing anything."""
        return self._check(self._prepare_one("", document, scope, time, rank))[0]

    def check_many(
        self,
        documents: Iterable[Document],
        *,
        scopes: Iterable[str | None] | None = None,
        times: Iterable[Time] | None = None,
        ranks: Iterable[float | None] | None = None,
    ) -> list[Verdict]:
        """The same verdicts as from `check`: the documents are not compared with each other."""
        return self._check(self._prepare(None, documents, scopes, times, ranks))

    def forget(self, id: str | int) -> bool:
        """The originals with this id, in any scope, never match again. Says if there were any."""
        ids = _ids([id])
        return self._change(lambda engine: (bool(engine.forget(ids)), {}))

    def close(self) -> None:
        """Writes the state out and unlocks it. Closing again does nothing."""
        if not self._engine.is_inherited:  # a forked child leaves it to its parent
            with self._lock:
                self._engine.close()

    def _check(self, batch: Batch) -> list[Verdict]:
        self._refuse_if_forked()
        with self._lock:
            self._engine.rollback()
            return self._engine.check(batch)

    def _prepare_one(
        self, id: str, document: Document, scope: str | None, time: Time | None, rank: float | None
    ) -> Batch:
        """As `_prepare`, without the cost of asking what kind of column each value is in."""
        ranks = None if rank is None else [_rank(rank, 0)]
        batch = prepare(
            Batch([id], documents=self._with_pages([document]), ranks=ranks), self._sketcher
        )
        if scope is not None:
            batch.scopes = normal_scopes(_names([scope], "scope"))
        if time is not None:
            batch.times = [_milliseconds(time, 0)]
        return batch

    def _with_pages(self, documents: list[Document]) -> Sequence[Document]:
        reader, is_code = self._sketcher._page_reader, self._sketcher.settings.text.symbols

        def read(document: Fields) -> Fields:
            values = read_pages([text for text, _ in document.parts], reader, is_code)
            weights = [weight for _, weight in document.parts]
            return fields_of(values, weights) if Page in map(type, values) else document

        if Fields in map(type, documents):
            documents = [read(each) if type(each) is Fields else each for each in documents]
        return read_pages(documents, reader, is_code)

    # The Faust operator also uses these two, to commit notes of its own with the index.

    def _prepare(
        self,
        ids: Iterable[str | int] | None,
        documents: Iterable[Document],
        scopes: Iterable[str | None] | None,
        times: Iterable[Time] | None,
        ranks: Iterable[float | None] | None,
        sources: Iterable[str | None] | None = None,
    ) -> Batch:
        """Checks the caller's columns, and sketches the documents. Needs no lock."""
        given = list(_many(documents, "documents"))
        batch = Batch(
            [""] * len(given) if ids is None else _ids(ids), documents=self._with_pages(given)
        )
        if scopes is not None:
            batch.scopes = normal_scopes(_names(scopes, "scope"))
        if sources is not None:
            batch.sources = _names(sources, "source")
        if times is not None:
            batch.times = [_milliseconds(time, at) for at, time in enumerate(_many(times, "times"))]
        if ranks is not None:
            batch.ranks = [_rank(rank, at) for at, rank in enumerate(_many(ranks, "ranks"))]
        for name in "ids", "scopes", "times", "sources", "ranks":
            if (column := getattr(batch, name)) is not None and len(column) != len(given):
                raise ValueError(f"{len(column)} {name} for {len(given)} documents")
        return prepare(batch, self._sketcher)

    def _change(self, work: Callable[[Engine], tuple[_Result, Mapping[str, bytes]]]) -> _Result:
        """Commits what `work` does, with the notes that it returns, or raises and keeps nothing.

        KeyboardInterrupt can come after any call, even the one that commits or the one that frees
        the lock. So all of it is inside the `try`, and the commit can be taken back.
        """
        self._refuse_if_forked()
        engine, token = self._engine, object()
        try:
            with self._lock:
                engine.rollback()  # in case an interrupted call has not got round to it
                result, notes = work(engine)
                engine.commit(notes, token=token)
            return result
        except BaseException:
            with self._lock:
                engine.rollback(token)
            raise

    def _refuse_if_forked(self) -> None:
        if self._engine.is_inherited:
            raise StateError(f"a Deduplicator cannot be used in a forked child; {_PROCESS_ADVICE}")


def _many(values: Iterable[_Value], name: str) -> Iterable[_Value]:
    if isinstance(values, str | bytes | Mapping):
        raise TypeError(f"{name} must be a sequence, not one {type(values).__name__}")
    return plain_values(values, name)


def _ids(ids: Iterable[str | int]) -> list[str]:
    return [id if type(id) is str else _id_text(id, at) for at, id in enumerate(_many(ids, "ids"))]


def _id_text(id: object, position: int) -> str:
    if type(id) is int or (isinstance(id, str | Integral) and not isinstance(id, bool)):
        return str(id)
    raise DocumentError(f"an id must be a string or an integer, not {type(id).__name__}", position)


def _names(names: Iterable[str | None], role: str) -> list[str | None]:
    names = list(_many(names, f"{role}s"))
    for position, name in enumerate(names):
        if not (name is None or isinstance(name, str)):
            raise DocumentError(f"a {role} must be a string, not {type(name).__name__}", position)
    return names


def _rank(rank: object, position: int) -> float | None:
    with suppress(OverflowError):
        if isinstance(rank, Real | Decimal) and not math.isinf(rank):
            return None if math.isnan(rank) else float(rank)
    if rank is not None:
        raise DocumentError(f"a rank must be a finite number, not {reprlib.repr(rank)}", position)
    return None


def _milliseconds(time: object, position: int) -> int:
    if isinstance(time, datetime):
        return epoch_milliseconds(time)
    if isinstance(time, Real) and abs(cast(float, time)) < LATEST_SECONDS:
        return round(float(time) * 1000)
    raise DocumentError(
        f"a time must be a datetime or seconds since the epoch, not {time!r}", position
    )
