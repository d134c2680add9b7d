"""A streaming near-duplicate filter. The names here are the public API; all else may change."""

from stream_dedup.dedup.deduplicator import Deduplicator
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import DocumentError, SettingsError, StateError, StreamDedupError
from stream_dedup.features.document import Fields
from stream_dedup.sketch.sketcher import Sketcher
from stream_dedup.sketch.sketches import Sketch

__all__ = [
    "Deduplicator",
    "DocumentError",
    "Fields",
    "SettingsError",
    "Sketch",
    "Sketcher",
    "StateError",
    "StreamDedupError",
    "Verdict",
]
