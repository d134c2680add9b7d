"""The speed and memory of a `serve` that judges, under load from wrk.

    python -m benchmarks.serve_add TEXTS.jsonl [--seconds N] [--requests N]

Each request has one of the texts, or a batch of them, under a new id. The scope changes whenever
the texts start again, so the share of duplicates stays the corpus's own. `add_many` judges the
same stream in this process, with a state folder, as the rate to compare with.
"""

import argparse
import json
import subprocess
import tempfile
import time
from itertools import count
from pathlib import Path

from benchmarks.measuring import print_header, print_row, read_texts
from stream_dedup import Deduplicator
from tests.serve.serving import serving

BATCH = 1000
SCRIPT = """
local texts, sent, size, run = {}, 0
function init(args)
  for line in io.lines(args[1]) do texts[#texts + 1] = line end
  size, run = tonumber(args[2]), args[3]
end
function request()
  local parts = {}
  for at = 1, size do
    parts[at] = string.format('{"id":"%s-%d","scope":"%s-%d","text":%s}',
      run, sent, run, math.floor(sent / #texts), texts[sent % #texts + 1])
    sent = sent + 1
  end
  local body = size == 1 and parts[1] or '{"documents":[' .. table.concat(parts, ",") .. "]}"
  return wrk.format("POST", nil, nil, body)
end
function done(summary, latency)
  local e = summary.errors
  print(string.format("[%d,%d,%d,%d,%d]", summary.requests, summary.duration,
    e.connect + e.read + e.write + e.status + e.timeout,
    latency:percentile(50), latency:percentile(99)))
end
"""
_runs = count()


def load(service, folder, clients, size, seconds):
    """The number of documents, their rate, and the p50 and p99 of a request in milliseconds."""
    command = ["wrk", "-t1", f"-c{clients}", f"-d{seconds}s", "--timeout", "60s"]
    command += ["-s", folder / "add.lua", f"http://127.0.0.1:{service.port}/v1/add"]
    command += ["--", folder / "texts", str(size), str(next(_runs))]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    requests, microseconds, errors, p50, p99 = json.loads(output.splitlines()[-1])
    assert not errors, output
    return requests * size, requests * size / microseconds * 1e6, p50 / 1000, p99 / 1000


def library_rate(texts, state, seconds):
    with Deduplicator(state=state) as deduplicator:
        started, done = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - started) < seconds:
            numbers = range(done, done + BATCH)
            batch = [texts[n % len(texts)] for n in numbers]
            deduplicator.add_many(numbers, batch, scopes=[str(n // len(texts)) for n in numbers])
            done += BATCH
    return done / elapsed


def process_metric(service, name):
    return next(sample.value for sample in service.samples() if sample.name == f"process_{name}")


def measure_speed(folder, texts, seconds):
    library = library_rate(texts, folder / "library", seconds)
    print_header("clients", "batch", "documents/s", "of add_many", "p50", "p99", "CPU a document")
    print_row("add_many", BATCH, f"{library:,.0f}", "", "", "", "")
    for clients, size in (1, 1), (32, 1), (1, BATCH), (4, BATCH):
        with serving(folder / f"state-{clients}-{size}") as service:
            before = process_metric(service, "cpu_seconds_total")
            documents, rate, p50, p99 = load(service, folder, clients, size, seconds)
            cpu = (process_metric(service, "cpu_seconds_total") - before) / documents
        times = f"{p50:.1f} ms", f"{p99:.1f} ms", f"{cpu * 1e6:.0f} µs in the main process"
        print_row(clients, size, f"{rate:,.0f}", f"{rate / library:.2f}", *times)


def measure_memory(folder, requests, seconds):
    """With a budget that the index fills early on, so that any other growth shows."""
    print_header("requests", "resident", "on disk")
    with serving(folder / "state-memory", "--memory", "64MB") as service:
        sent = 0
        while sent < requests:
            sent += load(service, folder, 32, 1, seconds)[0]
            sizes = (
                process_metric(service, "resident_memory_bytes"),
                service.metric("index_disk_bytes"),
            )
            print_row(f"{sent:,}", *(f"{size / 2**20:.0f} MB" for size in sizes))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", type=Path)
    parser.add_argument("--seconds", type=int, default=10, help="for each load; 0 skips them")
    parser.add_argument("--requests", type=int, default=10**6, help="for the memory test")
    arguments = parser.parse_args()
    texts = read_texts(arguments.texts)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "add.lua").write_text(SCRIPT)
        (folder / "texts").write_text("".join(json.dumps(text) + "\n" for text in texts))
        if arguments.seconds:
            measure_speed(folder, texts, arguments.seconds)
        if arguments.requests:
            measure_memory(folder, arguments.requests, 20)


if __name__ == "__main__":
    main()
