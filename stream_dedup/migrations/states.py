"""The steps that a writable state takes when it is opened. manifests.py has those of any state."""

from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

import msgspec

from stream_dedup.dedup.stored_version import Details, Version, read_version
from stream_dedup.dedup.verdict import verdict_from
from stream_dedup.index._native import NOTHING_EXPIRED, VERSION_PREFIX, blank_entry
from stream_dedup.index.database import DEFAULT, Database
from stream_dedup.index.folder import DATABASE, LABEL, Folder, erase_state, holds_state, read_label
from stream_dedup.index.index import Index, Update
from stream_dedup.pages import PAGE_METHOD

_REDO_NOTE = "serve redo"
_STEP = 10_000
_decode = msgspec.msgpack.decode


def upgrade_state(state: Folder, index: Index) -> None:
    """Each step does nothing once it has been done, and a kill only repeats it."""
    for step in _move_verdicts, _leave_page_method_1:
        step(state, index)


def _leave_page_method_1(state: Folder, index: Index) -> None:
    """Once no original may need that, later runs sketch each page only once."""
    if index.manifest.first_live >= index.manifest.upgraded_at:
        state.label.settings.setdefault("page-method", PAGE_METHOD)


def _move_verdicts(state: Folder, index: Index) -> None:
    """Moves the verdicts that `serve` of 0.3.0 kept in a second database into the index.

    Its keys are `b` for a checkpoint, `v + id` for a row, and `c + cluster + place` for a member's
    id. The index has the last batch's writes as a redo log. The move is one commit, and the
    database is removed afterwards.
    """
    folder = state.path / "verdicts"
    if not holds_state(folder):
        return
    if (folder / LABEL).exists():  # the label goes first, and is written last
        if read_label(folder, index.manifest.version).settings:
            return  # somebody's own state, of that name
        if (folder / DATABASE).exists():
            with closing(Database(folder / DATABASE)) as database:
                for rows in _rows(database, index.note(_REDO_NOTE)):
                    _store(index, rows)
            index.commit({_REDO_NOTE: None}, sync=True)
    erase_state(folder)
    with suppress(OSError):  # it holds other files too
        folder.rmdir()


def _rows(database: Database, redo: bytes | None) -> Iterator[dict[bytes, Any]]:
    """The rows that have not expired, by id, with the members of each cluster in their order."""
    if redo:
        database.write(DEFAULT, _decode(redo)[1])  # harmless if they have been written
    [checkpoint] = database.get(DEFAULT, [b"b"])
    cutoff = _decode(checkpoint)[3] if checkpoint else None
    for first, end in (b"c", b"d"), (b"v", b"w"):
        while page := database.scan(DEFAULT, first, end, _STEP):
            is_clustered, first = end == b"d", page[-1][0] + b"\0"
            ids = [value if is_clustered else key[1:] for key, value in page]
            rows = map(_decode, database.require(DEFAULT, [b"v" + id for id in ids]))
            yield {
                id: (verdict, seen)
                for id, (verdict, _, seen) in zip(ids, rows, strict=True)
                if seen > (NOTHING_EXPIRED if cutoff is None else cutoff)
                and bool(verdict_from(verdict).cluster) == is_clustered
            }


def _store(index: Index, rows: dict[bytes, Any]) -> None:
    manifest, now = index.manifest, index.manifest.clock.now
    found = index.find([VERSION_PREFIX + id for id in rows])
    versions = {entry.id[1:]: (read_version(number, entry), entry) for number, entry in found}
    update = Update(manifest.end, [], {}, [], manifest.clock, manifest.first_live)
    for id, (verdict, seen) in rows.items():
        version, entry = versions.get(id) or (
            Version(True, 0, b"", Details(seen)),
            blank_entry(VERSION_PREFIX + id, manifest.sketch_bytes),
        )
        details = version.details
        if details.seen > seen:  # `run` or the library has replaced it since
            continue
        details.is_repeatable &= bool(details.verdict)
        details.keep(verdict_from(verdict))
        details.joined = update.first + len(update.originals)
        update.originals.append(entry.indexed_at(now, now))
        version.store_in(update.originals[-1])
        if version.number is not None:
            update.deletions.append(version.number)
    index.apply(update)
