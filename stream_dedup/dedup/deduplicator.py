"""The filter as a library."""

import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any, Self, cast

from stream_dedup.dedup.engine import Engine
from stream_dedup.dedup.rule import Rule
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import DocumentError, SettingsError
from stream_dedup.features.document import Document
from stream_dedup.features.text_options import Names
from stream_dedup.sketch.sketcher import Sketcher
from stream_dedup.sketch.sketches import Sketches
from stream_dedup.units import parse_size, parse_window

Time = datetime | float
"""A datetime (UTC if it has no zone), or seconds since the epoch."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
LATEST_SECONDS = 1e11  # the year 5138; more is surely a time in milliseconds


class Deduplicator:
    """Judges documents in the order they are added. The first seen wins.

    A document is a text, or a mapping of features to weights. It is a duplicate if its estimated
    weighted Jaccard similarity to an original in the `window` reaches the `threshold`.
    With `renew`, a match restarts the original's window. `memory` bounds the index.

    With a `state` folder, every call that returns is remembered after a restart or a kill, and
    after a power failure too once `close` has returned. A call that raises remembers nothing.

    Documents are compared by runs of `shingle` words, three by default. That, `unit`, `symbols`,
    `fold` and `require` go to the Sketcher. For any other choice of features or sketch, pass a
    `sketcher` instead. Safe to share between threads.
    """

    def __init__(
        self,
        threshold: float = 0.8,
        window: str | timedelta = "7d",
        state: str | PathLike[str] | None = None,
        *,
        memory: str | int = "1GB",
        renew: bool = False,
        shingle: int | None = None,
        unit: str | None = None,
        symbols: bool | None = None,
        fold: Names | None = None,
        require: Names | None = None,
        sketcher: Sketcher | None = None,
    ) -> None:
        given = _given(shingle=shingle, unit=unit, symbols=symbols, fold=fold, require=require)
        if sketcher is None:
            sketcher = Sketcher(**given)
        elif given:
            raise SettingsError(f"give {' and '.join(given)} to the Sketcher, not to both")
        self._sketcher = sketcher
        self._lock = threading.Lock()
        self._engine = Engine(
            sketcher.settings,
            Rule(threshold, parse_window(window), renew),
            recorded=sketcher.describe(),
            state=None if state is None else Path(state),
            memory=parse_size(memory, "memory"),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def add(
        self,
        id: str | int,
        document: Document,
        *,
        scope: str | None = None,
        time: Time | None = None,
    ) -> Verdict:
        """Judges a document, and remembers it if it is an original.

        Only documents of one `scope` are compared. `time` defaults to the present.
        """
        times = None if time is None else [time]
        return self.add_many([id], [document], scopes=[scope], times=times)[0]

    def add_many(
        self,
        ids: Iterable[str | int],
        documents: Iterable[Document],
        *,
        scopes: Iterable[str | None] | None = None,
        times: Iterable[Time] | None = None,
    ) -> list[Verdict]:
        """The same verdicts as from `add`, one by one, many times faster."""
        batch = self._prepare(ids, documents, scopes, times)
        with self._transaction() as engine:
            verdicts = engine.judge(*batch)
            engine.commit()
        return verdicts

    def check(
        self, document: Document, *, scope: str | None = None, time: Time | None = None
    ) -> Verdict:
        """The verdict that `add` would give, without remembering or renewing anything."""
        sketch = self._sketcher.sketch_many([document])
        moment = None if time is None else _milliseconds(time, 0)
        with self._lock:
            return self._engine.check(sketch, _scope(scope, 0), moment)

    def close(self) -> None:
        """Writes the state out and unlocks it. Closing again does nothing."""
        with self._lock:
            self._engine.close()

    # The Faust operator also uses these two, to commit notes of its own with the index.

    def _prepare(
        self,
        ids: Iterable[str | int],
        documents: Iterable[Document],
        scopes: Iterable[str | None] | None,
        times: Iterable[Time] | None,
    ) -> tuple[list[str], Sketches, list[str | None] | None, list[int] | None]:
        """The arguments of Engine.judge, checked."""
        for name, many in ("ids", ids), ("documents", documents), ("scopes", scopes):
            if isinstance(many, str | bytes | Mapping):
                raise TypeError(f"{name} must be a sequence, not one {type(many).__name__}")
        names = [id if type(id) is str else _id_text(id, at) for at, id in enumerate(ids)]
        sketches = self._sketcher.sketch_many(documents)
        checked = None if scopes is None else [_scope(s, at) for at, s in enumerate(scopes)]
        moments = None if times is None else [_milliseconds(t, at) for at, t in enumerate(times)]
        return names, sketches, checked, moments

    @contextmanager
    def _transaction(self) -> Iterator[Engine]:
        with self._lock:
            try:
                yield self._engine
            except BaseException:
                self._engine.rollback()
                raise


def _given(**keywords: object) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if value is not None}


def _id_text(id: object, position: int) -> str:
    if isinstance(id, str | Integral) and not isinstance(id, bool):
        return str(id)
    raise DocumentError(f"an id must be a string or an integer, not {type(id).__name__}", position)


def _scope(scope: object, position: int) -> str | None:
    if scope is None or isinstance(scope, str):
        return scope
    raise DocumentError(f"a scope must be a string, not {type(scope).__name__}", position)


def _milliseconds(time: object, position: int) -> int:
    if isinstance(time, datetime):
        aware = time if time.tzinfo else time.replace(tzinfo=UTC)
        return (aware - _EPOCH) // timedelta(milliseconds=1)
    if isinstance(time, Real) and abs(cast(float, time)) < LATEST_SECONDS:
        return round(float(time) * 1000)
    raise DocumentError(
        f"a time must be a datetime or seconds since the epoch, not {time!r}", position
    )
