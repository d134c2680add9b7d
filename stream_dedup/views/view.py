"""Renders HTML that carries its own style and script, and is allowed nothing else.

Users' text and figures are spelled for people. Rounding never turns "nearly" into "all" or "none".
"""

import base64
import hashlib
import re
from importlib import resources

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from stream_dedup.errors import printable
from stream_dedup.units import counted, format_size

# Controls, lone surrogates, and what overrides the direction of the text that follows.
_UNRULY = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


class View:
    """A template that extends base.html, with ASSETS.css and ASSETS.js, by their paths."""

    def __init__(self, template: str, assets: str, *, fetches_itself: bool = False) -> None:
        style, script = _read("views/base.css") + _read(f"{assets}.css"), _read(f"{assets}.js")
        self.policy = (
            f"default-src 'none'; style-src {_hash(style)}; script-src {_hash(script)}; "
            "base-uri 'none'; form-action 'none'; "
            "img-src data:"  # for the blank icon, without which a browser asks for one
        ) + ("; connect-src 'self'" if fetches_itself else "")
        environment = Environment(
            loader=PackageLoader("stream_dedup", ""),
            autoescape=True,
            finalize=lambda value: visible(value) if type(value) is str else value,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            auto_reload=False,
        )
        environment.filters |= {
            "counted": counted,
            "number": "{:,.0f}".format,
            "percent": percent,
            "similarity": similarity,
            "size": format_size,
        }
        own = {"policy": self.policy, "style": Markup(style), "script": Markup(script)}
        self._template = environment.get_template(template, globals=own)

    def render(self, **values: object) -> str:
        return self._template.render(values)


def _read(path: str) -> str:
    return resources.files("stream_dedup").joinpath(path).read_text("utf-8")


def _hash(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


def visible(text: str) -> str:
    """Like `printable`, but it keeps line breaks, tabs, and the joiners that some scripts need."""
    return _UNRULY.sub(lambda match: printable(match[0]), text.replace("\r\n", "\n"))


def percent(share: float) -> str:
    if 0 < share < 0.001:
        return "<0.1%"
    return f"{min(share, 0.999) if share < 1 else share:.1%}"


def similarity(value: float) -> str:
    """Two decimals, and up to four if it has them."""
    digits = f"{min(value, 0.9999) if value < 1 else value:.4f}"
    return digits[:-2] + digits[-2:].rstrip("0")
