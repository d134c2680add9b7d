"""Runs a verbose build, and prints a line for each step. If it fails, prints all that it said."""

import os
import re
import subprocess
import sys
import time

STEPS = {
    r"Installing build dependencies: started": "fetching Cython",
    r"\[\d+/\d+\] Cythonizing": "translating Cython to C",
    r"Preparing editable metadata .*: finished": "fetching the dependencies",
    r"building '(stream_dedup\S+)' extension": "compiling {}",
    r"Installing collected packages: .*stream.dedup": "installing",
}


def narrate(command: list[str]) -> int:
    start, output, told = time.monotonic(), [], set()
    with subprocess.Popen(
        command,
        env={**os.environ, "PYTHONUNBUFFERED": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
    ) as build:
        for line in build.stdout:
            output.append(line)
            for pattern, words in STEPS.items():
                for found in re.finditer(pattern, line):
                    if (step := words.format(*found.groups())) not in told:
                        told.add(step)
                        print(f"{time.monotonic() - start:5.0f} s  {step}", flush=True)
    if build.returncode:
        sys.stderr.writelines(output)
    return build.returncode


try:
    sys.exit(narrate(sys.argv[1:]))
except KeyboardInterrupt:
    sys.exit(130)
