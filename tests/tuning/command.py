"""The command line, as a user runs it."""

import subprocess
import sys


def stream_dedup(*arguments, status=0, **settings):
    command = [sys.executable, "-m", "stream_dedup", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False, **settings)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done
