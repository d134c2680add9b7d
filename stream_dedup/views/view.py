"""Renders HTML that carries its own style and script, and is allowed nothing else."""

import base64
import hashlib
from importlib import resources

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from stream_dedup.files.tally import counted
from stream_dedup.units import format_size
from stream_dedup.views.text import percent, similarity, visible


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
