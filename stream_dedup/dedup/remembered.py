"""Reads what a state remembers. `FilterOptions.continuing` applies it."""

import os
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from stream_dedup.dedup.rule import CONTAINMENT_THRESHOLD
from stream_dedup.index.folder import DATABASE, IDF, Snapshot
from stream_dedup.index.manifest import FORMAT_VERSION, Manifest, read_manifest
from stream_dedup.recorded import Remembered
from stream_dedup.units import format_window

_MOST_DIGITS = 3  # in a window as people write it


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
            rule = _earlier_rule(read_manifest(database, snapshot.label.commits))
    idf = state / IDF
    return Remembered(snapshot.label.settings, rule, idf if idf.exists() else None)


def _earlier_rule(manifest: Manifest) -> dict[str, Any]:
    """What shows of the rule up to 0.3.0, which stored none. In doubt, nothing expires.

    Once anything had expired, the cutoff stayed one window behind the clock. If the window was
    lengthened after that, the distance is no round duration.
    """
    clock = manifest.clock
    window = format_window(clock.now - clock.cutoff)
    is_round = clock.cutoff >= clock.started and len(window.rstrip("smhd")) <= _MOST_DIGITS
    rule: dict[str, Any] = {"window": window if is_round else "forever"}
    if manifest.threshold != CONTAINMENT_THRESHOLD:  # which may stand for any higher one
        rule["threshold"] = manifest.threshold
    return rule | {"upsert": manifest.upserts.count > 0}
