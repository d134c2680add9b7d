"""Reads what a state remembers. `FilterOptions.continuing` applies it."""

import os
from contextlib import ExitStack, closing
from pathlib import Path

from stream_dedup.index.folder import DATABASE, IDF, Snapshot
from stream_dedup.index.manifest import FORMAT_VERSION, read_manifest
from stream_dedup.migrations.manifests import earlier_rule
from stream_dedup.recorded import Remembered


def read_remembered(state: Path | None) -> Remembered | None:
    """None if there is no state there yet. It takes no lock, and raises StateError."""
    if state is None or not os.path.isdir(state / DATABASE):  # noqa: PTH112 (it never raises)
        return None
    with ExitStack() as stack:
        snapshot = Snapshot(state, None, FORMAT_VERSION)
        stack.callback(snapshot.release)
        rule = snapshot.label.rule
        if not rule:
            database = stack.enter_context(closing(snapshot.open_database(2**20, 2**25)))
            rule = earlier_rule(read_manifest(database, snapshot.label.commits))
    idf = state / IDF
    return Remembered(snapshot.label.settings, rule, idf if idf.exists() else None)
