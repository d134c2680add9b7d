"""Imports run one way."""

import re
from pathlib import Path

import stream_dedup

PACKAGE = Path(stream_dedup.__file__).parent
LAYERS = [
    "errors",
    "units",
    "features",
    "sketch",
    "index",
    "dedup",
    "records",
    "files",
    "views",
    "tuning",
    "kafka",
    "web",
    "cli",
    "__main__",
]


def test_a_package_imports_only_those_before_it():
    upward = []
    for source in PACKAGE.rglob("*"):
        layer = source.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if source.suffix in (".py", ".pyx", ".pxd", ".pyi") and layer != "__init__":
            allowed = LAYERS[: LAYERS.index(layer) + 1]
            imported = re.findall(r"(?:from|import) stream_dedup\.(\w+)", source.read_text())
            upward += [(source.name, name) for name in imported if name not in allowed]
    assert upward == []
