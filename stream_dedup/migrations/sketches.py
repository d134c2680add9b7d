"""Reads the sketches of format 2, and what earlier releases pickled."""

from typing import Any

from stream_dedup.pages import PAGE_METHOD
from stream_dedup.sketch.parts import PART_BYTES, Part


def marked(parts: bytes) -> bytes:
    """Version 2, and the pickles of its time, have a heading without its mark."""
    return bytes([Part.HEADING]) + parts if len(parts) == PART_BYTES[Part.HEADING] else parts


def sketches_state(state: dict[str, Any]) -> dict[str, Any]:
    if headings := state.pop("_headings", None):
        state["_parts"] = list(map(marked, headings))
    return state


def sketcher_state(state: tuple[Any, ...]) -> tuple[Any, ...]:
    """In place of its guards, an earlier one has at most whether pages have theirs."""
    settings, idf, require, page_method = state + (True, PAGE_METHOD)[len(state) - 2 :]
    if isinstance(require, bool):
        require = settings.require or (None if require else ())
    return settings, idf, require, page_method
