"""Runs random trials of each target for a share of the time. `make fuzz` adds the sanitizers."""

import argparse
import faulthandler
import itertools
import random
import time

from tests.fuzz.targets import TARGETS

HANG_SECONDS = 60

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seconds", type=float, default=60)
parser.add_argument("--seed", type=int, default=random.randrange(10**9), help="of the first trial")
parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
options = parser.parse_args()

for name in options.targets:
    print(f"{name}, from --seed {options.seed}: ", end="", flush=True)
    deadline = time.monotonic() + options.seconds / len(options.targets)
    for seed in itertools.count(options.seed):
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        try:
            TARGETS[name](random.Random(seed))
        except Exception as error:
            error.add_note(f"repeat with: --targets {name} --seed {seed}")
            raise
        if time.monotonic() > deadline:
            break
    print(f"{seed - options.seed + 1:,} trials passed")
