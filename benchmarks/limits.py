"""Shows that time and memory grow linearly with a record's size, and that a bomb is cheap.

python -m benchmarks.limits
"""

import gzip
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import print_header, print_row

# Each takes the share of its full size to make.
RECORDS = {
    "10 MB of text": lambda part: {"text": " ".join(map(str, range(int(1_400_000 * part))))},
    "a 10 MB word": lambda part: {"text": "a" * int(10**7 * part)},
    "a million features": lambda part: {"f": {f"f{n}": 1 for n in range(int(10**6 * part))}},
    "4 MB of HTML": lambda part: {"h": f"<p>{'some words ' * 9}</p>" * int(40_000 * part)},
    "10 MB of HTML, 500 deep": lambda part: {
        "h": ("<div>" * 500 + "word" + "</div>" * 500) * int(1800 * part)
    },
    "14 MB of HTML, with the most blocks that are parsed": lambda part: {
        "h": "".join(f"<p>{n} {'word ' * 5}</p>{n} {'text ' * 5}" for n in range(int(199e3 * part)))
    },
    "12 MB of HTML, all of other tags": lambda part: {
        "h": "".join(f"<p>Ask <user{n}@example.org>" for n in range(int(400_000 * part)))
    },
    "10 MB of `<div>` (rejected)": lambda part: {"h": "<div>" * int(2_000_000 * part)},
}
FLAGS = {"text": "--text-field", "f": "--features-field", "h": "--html-field"}

# From inside, since a child's peak as its parent sees it starts at the parent's own.
MEASURED = """
import atexit, re, time
status = lambda: open("/proc/self/status").read()
atexit.register(lambda: print(time.process_time(), re.search(r"VmHWM:\\s*(\\d+)", status())[1]))
from stream_dedup.cli.main import main
main()
"""


def cost(path: Path, field: str = "text") -> str:
    command = [sys.executable, "-c", MEASURED, "run", "--jobs=1", path, FLAGS[field], field]
    runs = [subprocess.run([*command, "--output=/dev/null"], capture_output=True) for _ in range(3)]
    if runs[0].returncode and b"(--max-" not in runs[0].stderr:
        sys.exit(runs[0].stderr.decode())
    seconds, kilobytes = min(tuple(map(float, run.stdout.split())) for run in runs)
    return f"{seconds:.2f} s, {kilobytes / 1024:.0f} MB"


def main() -> None:
    print_header("record", "a hundredth of it", "half of it", "all of it")
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "record")
        for name, make in RECORDS.items():
            costs = []
            for record in map(make, (0.01, 0.5, 1)):
                path.write_text(json.dumps(record))
                costs.append(cost(path, *record))
            print_row(name, *costs)
        path.write_bytes(gzip.compress(b'{"text": "') + gzip.compress(b"a" * 2**22) * 1024)
        print_row("a 4 GB line in gzip (rejected)", "", "", cost(path))


if __name__ == "__main__":
    main()
