"""Bundles of options for common kinds of text. docs/reference/presets.md explains each.

They are frozen: a state records what its preset stood for, and would refuse a changed one.
"""

from collections.abc import Mapping
from typing import Any

from stream_dedup.errors import SettingsError

PRESETS: Mapping[str, Mapping[str, Any]] = {
    "news": {
        "threshold": 0.8,
        "contained": 0.9,
        "shingle": 3,
        "fold": ("entities",),
        "require": ("figures",),
    },
    "records": {
        "threshold": 0.5,
        "shingle": 4,
        "unit": "char",
        "fold": ("accents", "entities"),
        "require": ("figures",),
    },
    "ocr": {
        "threshold": 0.25,
        "shingle": 6,
        "unit": "char",
        "fold": ("accents",),
        "require": ("page-heading",),
    },
    "code": {
        "threshold": 0.8,
        "shingle": 5,
        "symbols": True,
        "require": ("page-heading",),
    },
    "posts": {
        "threshold": 0.7,
        "shingle": 3,
        "fold": ("accents", "entities", "links"),
        "require": ("figures",),
    },
    "listings": {
        "threshold": 0.9,
        "shingle": 3,
        "fold": ("entities",),
        "require": ("heading",),
    },
    "logs": {
        "threshold": 0.9,
        "shingle": 3,
        "fold": ("links", "numbers"),
        "require": ("page-heading",),
    },
}


def with_preset(name: str | None, **given: object) -> dict[str, Any]:
    """The preset's options, if one is named, overridden by those given that are not None."""
    if name is not None and name not in list(PRESETS):
        raise SettingsError(f"preset must be one of {', '.join(PRESETS)}, not {name!r}")
    overrides = {option: value for option, value in given.items() if value is not None}
    return {**PRESETS[name], **overrides} if name else overrides
