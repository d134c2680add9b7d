"""Stored sketches must keep their meaning. If this fails, mend the code, never golden.jsonl."""

import json
from pathlib import Path

import pytest

from stream_dedup import Sketcher
from stream_dedup.features.document import Fields
from stream_dedup.sketch._kernel import PATHS, Kernel

LINES = Path(__file__).with_name("golden.jsonl").read_text().splitlines()


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    "case", [json.loads(line) for line in LINES], ids=lambda case: case["name"]
)
def test_golden_sketches(case, path):
    sketcher, document = Sketcher(**case["settings"]), case["document"]
    sketcher._kernel = Kernel(sketcher.settings, path)
    sketch = sketcher.sketch(Fields(document) if isinstance(document, list) else document)
    assert sketch.to_bytes().hex() == case["sketch"]
    assert sketcher.from_bytes(bytes.fromhex(case["sketch"])) == sketch
