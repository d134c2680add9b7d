"""The benchmarks are too slow for the tests, but a renamed function must not break them unseen."""

import subprocess
import sys
from pathlib import Path

IMPORT_ALL = """
import importlib, pkgutil, sys
from unittest.mock import Mock

# The bench extra, which the tests do without.
for peer in ("datasketch", "FastSketchLSH", "gaoya", "matplotlib", "rensa", "trafilatura"):
    sys.modules[peer] = Mock()
for module in pkgutil.iter_modules(["benchmarks"]):
    print(importlib.import_module(f"benchmarks.{module.name}").__name__)
"""


def test_every_benchmark_can_be_imported():
    root = Path(__file__).parent.parent
    done = subprocess.run(
        [sys.executable, "-c", IMPORT_ALL], cwd=root, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "benchmarks.faust_operator" in done.stdout.split()
