"""Renders HTML that carries its own style and script, and is allowed nothing else."""

import base64
import hashlib
from importlib import resources

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from stream_dedup.files.tally import counted
from stream_dedup.units import format_size
from stream_dedup.views.numbers import percent, similarity
from stream_dedup.views.visible import visible

_SHARED = "stream_dedup.views"


class View:
    """NAME.html, NAME.css and NAME.js of a package. The template extends base.html.

    `template` is the package and name of another template to render, which may extend NAME.html.
    """

    def __init__(
        self,
        package: str,
        name: str,
        *,
        template: tuple[str, str] | None = None,
        fetches_itself: bool = False,
    ) -> None:
        style = "".join(
            [_read(_SHARED, "base.css"), _read(_SHARED, "chart.css"), _read(package, f"{name}.css")]
        )
        script = _read(package, f"{name}.js")
        self.policy = (
            f"default-src 'none'; style-src {_hash(style)}; script-src {_hash(script)}; "
            "base-uri 'none'; form-action 'none'; "
            "img-src data:"  # for the blank icon, without which a browser asks for one
        ) + ("; connect-src 'self'" if fetches_itself else "")
        home, template_name = template or (package, name)
        environment = Environment(
            loader=ChoiceLoader([PackageLoader(each, "") for each in (home, package, _SHARED)]),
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
        self._template = environment.get_template(f"{template_name}.html", globals=own)

    def render(self, **values: object) -> str:
        return self._template.render(values)


def _read(package: str, name: str) -> str:
    return resources.files(package).joinpath(name).read_text("utf-8")


def _hash(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
