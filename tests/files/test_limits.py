import base64
import gzip
import json

import pytest

from tests.files.running import finish, json_lines, jsonl, run

GOOD = jsonl([{"id": "a", "text": "owl"}])

# Caps the address space at 800 MB over what the imports took. One core, as threads reserve much.
CAPPED = """
import os, pathlib, resource
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
import stream_dedup.files.run
used = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 800 * 2**20,) * 2)
"""


@pytest.mark.parametrize(
    ("name", "opening"),
    [
        ("in.jsonl", b'{"text": "'),
        ("in.json", b'[{"text": "'),
        ("in.csv", b'text\n"'),
        ("in.html", b"<p>"),
        (
            "in.warc",
            b"WARC/1.0\r\nWARC-Type: conversion\r\nContent-Type: text/plain\r\n"
            b"Content-Length: 9000000000\r\n\r\n",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bomb_is_rejected_under_a_memory_cap(tmp_path, name, opening):
    (tmp_path / name).write_bytes(gzip.compress(opening) + gzip.compress(b"a" * 2**22) * 1024)
    result = finish("run", tmp_path / name, setup=CAPPED)
    assert result.status == 1
    assert "larger than 16MB (--max-record-size)" in result.stderr


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: {"text": " ".join(map(str, range(1_800_000)))}, []),
        (lambda: {"text": "a" * 10**7}, []),
        (lambda: {"f": {f"f{n}": 1 for n in range(10**6)}}, ["--features-field=f"]),
        (lambda: {"h": "<p>some words</p>" * 600_000}, ["--html-field=h"]),
    ],
    ids=["10 MB of text", "10 MB word", "a million features", "10 MB of HTML"],
)
def test_a_large_record_is_judged_under_a_memory_cap(tmp_path, make, options):
    (tmp_path / "in").write_bytes(jsonl([make()]))
    result = finish("run", tmp_path / "in", "--mode=feed", *options, setup=CAPPED)
    assert result.outcomes == ["original"]


@pytest.mark.parametrize("size", [1025, 3000, 3001, 3002])
@pytest.mark.parametrize("after", [b"", b"\n" + GOOD])
def test_an_oversized_record_is_set_aside_whole(tmp_path, monkeypatch, size, after):
    monkeypatch.setattr("stream_dedup.files.sources.BLOCK_BYTES", 100)
    fitting, large = (b'{"text":"%b"}' % (b"a" * (n - 11)) for n in (1024, size))
    options = "--max-record-size=1KB", "--rejects", tmp_path / "rejects"
    result = run(tmp_path, fitting + b"\n" + large + after, *options)
    assert len(result.records) == 1 + bool(after)
    assert " 1 rejected" in result.stderr
    (entry,) = json_lines((tmp_path / "rejects").read_bytes())
    assert entry["line"] == 2
    assert large == (entry.get("record", "").encode() or base64.b64decode(entry["record_base64"]))


def nested(levels):
    return b'{"text": "owl [[[", "x": %b}\n' % (b"[" * (levels - 1) + b"]" * (levels - 1))


def test_json_depth_is_limited_and_adjustable(tmp_path):
    assert run(tmp_path, nested(512), "--mode=feed").outcomes == ["original"]
    assert "deeper than 512 levels (--max-depth)" in run(tmp_path, nested(513)).stderr
    assert run(tmp_path, nested(513), "--max-depth=600").status == 0
    assert "nested deeper than" in run(tmp_path, nested(10**6), "--max-depth=9999999").stderr


def test_html_depth_is_limited_and_adjustable(tmp_path):
    content = json.dumps({"h": "<div>" * 600 + "owl"}).encode()
    assert "in.jsonl:1: HTML nested deeper" in run(tmp_path, content, "--html-field=h").stderr
    assert run(tmp_path, content, "--html-field=h", "--max-depth=600").outcomes == ["original"]
