"""macOS lets a process open only 256 files, and a state of a few gigabytes has more."""

import subprocess
import sys
from pathlib import Path

MOST_FILES = 256
SCRIPT = f"""
import resource, sys
from unittest.mock import patch
from stream_dedup import Deduplicator
from tests.dedup.streams import miniature

resource.setrlimit(resource.RLIMIT_NOFILE, ({MOST_FILES}, {MOST_FILES}))
texts = [" ".join(f"d{{n}}w{{word}}" for word in range(20)) for n in range(10_000)]
with miniature(200), patch("stream_dedup.index.segments._FILE_ENTRIES", 300):
    for status in "original", "duplicate":
        with Deduplicator(state=sys.argv[1]) as dedup:
            for at in range(0, len(texts), 100):
                ids = [f"{{status}}{{n}}" for n in range(at, at + 100)]
                verdicts = dedup.add_many(ids, texts[at : at + 100])
                assert {{verdict.status for verdict in verdicts}} == {{status}}
"""


def test_a_state_may_have_more_files_than_the_process_may_open(tmp_path):
    subprocess.run(
        [sys.executable, "-c", SCRIPT, tmp_path], cwd=Path(__file__).parents[2], check=True
    )
    assert len(list(tmp_path.rglob("*.sst"))) > MOST_FILES
