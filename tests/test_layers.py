"""Imports run one way."""

import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import stream_dedup

PACKAGE = Path(stream_dedup.__file__).parent
LAYERS = [
    "errors",
    "units",
    "locks",
    "recorded",
    "declared",
    "features",
    "pages",
    "sketch",
    "index",
    "dedup",
    "records",
    "files",
    "views",
    "tuning",
    "hosting",
    "kafka",
    "serve",
    "scrapy",
    "cli",
    "__main__",
]
UNLAYERED = "__init__", "migrations"


def test_a_package_imports_only_those_before_it():
    upward = []
    for source in PACKAGE.rglob("*"):
        layer = source.relative_to(PACKAGE).parts[0].removesuffix(".py")
        # A migration stands beside the package whose format it reads, and which runs it.
        if source.suffix in (".py", ".pyx", ".pxd", ".pyi") and layer not in UNLAYERED:
            allowed = [*LAYERS[: LAYERS.index(layer) + 1], "migrations"]
            imported = re.findall(r"(?:from|import) stream_dedup\.(\w+)", source.read_text())
            upward += [(source.name, name) for name in imported if name not in allowed]
    assert upward == []


def find_circle(package):
    """Imports inside functions count too, and those under TYPE_CHECKING. Stubs do not."""
    imports = {}
    for source in package.rglob("*"):
        if source.suffix in (".py", ".pyx", ".pxd"):
            module = ".".join(source.relative_to(package.parent).with_suffix("").parts)
            text = source.read_text()
            found = set(re.findall(r"^ *(?:from|c?import) ([\w.]+)", text, re.M))
            # In `from package import name`, the name may be a module.
            for parent, names in re.findall(r"^ *from (\S+) c?import (\([^)]*|.*)", text, re.M):
                found |= {f"{parent}.{name}" for name in re.findall(r"\w+", names)}
            module = module.removesuffix(".__init__")
            imports.setdefault(module, set()).update(found - {module})
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_no_modules_import_each_other():
    assert find_circle(PACKAGE) == []


@pytest.mark.parametrize(
    "back", ["if TYPE_CHECKING:\n    from p.a import A", "from p import (\n    a,\n)", "import p.a"]
)
def test_a_circle_would_be_found(tmp_path, back):
    (tmp_path / "p").mkdir()
    (tmp_path / "p/a.py").write_text("from p.b import B")
    (tmp_path / "p/b.py").write_text(back)
    assert set(find_circle(tmp_path / "p")) == {"p.a", "p.b"}
