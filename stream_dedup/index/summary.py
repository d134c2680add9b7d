"""What a state folder holds, read without locking it."""

import time
from collections import Counter
from pathlib import Path

import msgspec

from stream_dedup.errors import StateError
from stream_dedup.index.database import Database
from stream_dedup.index.folder import DATABASE, folder_bytes, read_label
from stream_dedup.index.manifest import NO_TIME, read_manifest
from stream_dedup.index.store import Store

_ATTEMPTS = 10


class Summary(msgspec.Struct):
    """As of the last commit. Times are epoch milliseconds on the index's clock."""

    format: int
    settings: dict[str, str | int | float]
    originals: int
    per_scale: dict[int, int]
    oldest: int | None
    newest: int | None
    clock: int | None
    disk_bytes: int


def summarise(folder: Path) -> Summary:
    # A running process may delete a file between the moments that it is listed and read.
    for _ in range(_ATTEMPTS - 1):
        try:
            return _summarise(folder)
        except StateError:
            time.sleep(0.05)
    return _summarise(folder)


def _summarise(folder: Path) -> Summary:
    label = read_label(folder)
    database = Database(folder / DATABASE, read_only=True)
    try:
        manifest = read_manifest(database, label.commits)
        store = Store(database, manifest)
        per_scale = sum((Counter(span.per_scale) for span in manifest.spans), Counter[int]())
        for expired in store.scan(
            manifest.spans[0].first if manifest.spans else manifest.end, manifest.first_live
        ):
            per_scale -= Counter(expired.first_scales.tolist())
        oldest = newest = None
        if manifest.live:
            # What was indexed before there was a clock counts as indexed when it started.
            times = store.get([manifest.first_live, manifest.end - 1]).times.clip(
                manifest.clock.started
            )
            oldest, newest = map(_known, times.tolist())
        return Summary(
            label.format,
            label.settings,
            manifest.live,
            dict(sorted(per_scale.items())),
            oldest,
            newest,
            _known(manifest.clock.now),
            folder_bytes(folder),
        )
    finally:
        database.close()


def _known(moment: int) -> int | None:
    return None if moment == NO_TIME else moment
