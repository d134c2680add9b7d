"""A streaming near-duplicate filter. The names here are the public API; all else may change."""

from importlib import import_module
from typing import TYPE_CHECKING

from stream_dedup.errors import DocumentError, SettingsError, StateError, StreamDedupError

if TYPE_CHECKING:
    from stream_dedup.dedup.dataframes import verdict_frame
    from stream_dedup.dedup.deduplicator import Deduplicator
    from stream_dedup.dedup.verdict import Verdict
    from stream_dedup.features.document import Fields, Html
    from stream_dedup.features.idf import IdfTable
    from stream_dedup.kafka.operator import deduplicate
    from stream_dedup.sketch.sketcher import Sketcher
    from stream_dedup.sketch.sketches import Sketch

__all__ = [
    "Deduplicator",
    "DocumentError",
    "Fields",
    "Html",
    "IdfTable",
    "SettingsError",
    "Sketch",
    "Sketcher",
    "StateError",
    "StreamDedupError",
    "Verdict",
    "deduplicate",
    "verdict_frame",
]

# Loaded on first use, so that `stream-dedup --help` does not wait for numpy and RocksDB,
# and only the operator imports Faust.
_MODULES = {
    "Deduplicator": "dedup.deduplicator",
    "Fields": "features.document",
    "Html": "features.document",
    "IdfTable": "features.idf",
    "Sketch": "sketch.sketches",
    "Sketcher": "sketch.sketcher",
    "Verdict": "dedup.verdict",
    "deduplicate": "kafka.operator",
    "verdict_frame": "dedup.dataframes",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
