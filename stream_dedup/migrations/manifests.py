"""Brings a manifest up to date, whether it was read from a state or replayed from a changelog."""

from typing import Any

from msgspec.structs import replace

from stream_dedup.dedup.rule import CONTAINMENT_THRESHOLD
from stream_dedup.index.manifest import Manifest
from stream_dedup.units import format_window

_MOST_DIGITS = 3  # in a window as people write it


def upgrade_manifest(manifest: Manifest, version: int) -> None:
    """`version` is the format of all that it holds so far."""
    if version < 4:
        manifest.clock = replace(manifest.clock, last=manifest.clock.now)
        manifest.upgraded_at = manifest.end
    if manifest.version < 2:  # its segments lack the ids, so they must be built again
        manifest.banding = ()


def earlier_rule(manifest: Manifest) -> dict[str, Any]:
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
