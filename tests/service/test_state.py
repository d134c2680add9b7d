"""What a `serve` that judges keeps in its folder, and how it starts and stops."""

import asyncio
import http.client
import itertools
import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest
from click.testing import CliRunner

from stream_dedup import Deduplicator
from stream_dedup.cli.main import cli
from stream_dedup.dedup.engine import Engine
from stream_dedup.errors import DiskFullError
from stream_dedup.index.database import DEFAULT
from stream_dedup.kafka.feed.store import FeedStore
from stream_dedup.records.options import Options
from stream_dedup.service.documents import Posted, read_batch
from stream_dedup.service.judge import Judge, StoppingError
from stream_dedup.service.judged_store import JudgedStore
from tests.kafka.corpus import text
from tests.service.serving import serving

START = 1_700_000_000


def command(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)))


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM], ids=["kill", "stop"])
def test_every_answer_survives_in_a_folder_that_run_and_the_library_share(tmp_path, number):
    state, file, answered = tmp_path / "state", tmp_path / "in.jsonl", {}
    file.write_text(json.dumps({"id": "from run", "title": None, "body": text("run")}))
    fields = "--text-field", "title^3", "--text-field", "body"
    assert (
        command("run", file, "--state", state, "--output", tmp_path / "o.jsonl", *fields).exit_code
        == 0
    )
    numbers = itertools.count()

    def add_until_refused(service):
        with suppress(OSError, http.client.HTTPException):
            for n in numbers:
                body = json.dumps({"id": n, "text": text(n)})
                status, verdict = service.request("POST", "/v1/add", body)
                if status == 200:
                    answered[n] = verdict

    with ThreadPoolExecutor(4) as clients, serving(state) as service:
        assert service.post("check", text=text("run"))["duplicate_of"] == "from run"
        running = [clients.submit(add_until_refused, service) for _ in range(4)]
        service.wait_for(lambda: len(answered) > 50)
        service.signal(number)
        assert service.process.wait(30) == (0 if number == signal.SIGTERM else -number)
        assert "Traceback" not in service.log
    assert [each.result() for each in running] == [None] * 4
    with Deduplicator(state=state) as library:
        originals = [verdict.duplicate_of for verdict in library.check_many(map(text, answered))]
    assert originals == list(map(str, answered))
    first, *others = answered
    assert command("forget", "--state", state, first).output == f"forgot {first}\n"
    with serving(state) as service:
        expected = {"verdicts": [answered[n] for n in others], "unknown": [first]}
        assert service.post("verdicts", ids=list(answered)) == expected


def test_a_forgotten_feed_option_does_not_start_a_service_that_judges(tmp_path, monkeypatch):
    monkeypatch.setattr("stream_dedup.kafka.host.host", lambda *_: pytest.fail("it started"))
    monkeypatch.setattr("stream_dedup.kafka.logs.configure_logging", lambda *_: None)
    serve = "serve", "--state", tmp_path, "--listen", "127.0.0.1:1"
    assert "--broker needs --feed" in command(*serve, "--broker", "127.0.0.1:1").stderr
    with FeedStore(tmp_path, "pages"):
        assert "is a replica of a feed" in command(*serve).stderr


@contextmanager
def judging(state, **settings):
    """Yields a Judge, and a function that sends it requests at once. Each is (id, seed, second)."""
    options = Options(**settings)
    sketcher = options.sketcher()

    async def add(*requests):
        posted = [Posted(id, text(seed), time=START + second) for id, seed, second in requests]
        batches = [read_batch(sketcher, options, [each], 0, True) for each in posted]
        return [verdict for [verdict] in await asyncio.gather(*map(judge.add, batches))]

    with (
        Engine.open(options, sketcher, state) as engine,
        JudgedStore(state, engine) as store,
        asyncio.Runner() as runner,
    ):
        judge = Judge(engine, store, options.rule)
        judge.running = runner.get_loop().create_task(judge.run())
        yield judge, lambda *requests: runner.run(add(*requests))


def test_waiting_requests_share_a_commit(tmp_path):
    with judging(tmp_path) as (judge, add):
        verdicts = add(("a", 1, 0), ("b", 2, 0), ("c", 1, 0))
        assert ([each.duplicate_of for each in verdicts], judge.commits) == ([None, None, "a"], 1)


def test_verdicts_catch_up_with_the_index_after_a_failure_between_their_commits(tmp_path):
    def fail(*_):
        raise DiskFullError

    with judging(tmp_path) as (judge, add):
        [a] = add(("a", 1, 0))
        judge.store._database.write = fail
        for _ in range(2):
            with pytest.raises(StoppingError):
                add(("b", 1, 0))
        assert isinstance(judge.running.exception(), DiskFullError)
    with judging(tmp_path) as (judge, add):
        add(("c", 1, 0))
        assert [id for _, id, _ in judge.store.members(a.cluster, b"", 9)] == [b"a", b"b", b"c"]


def test_the_window_bounds_the_ids(tmp_path):
    sizes = []
    for hour in range(2):
        with judging(tmp_path, window="200s") as (judge, add):
            for first in range(1000 * hour, 1000 * hour + 1000, 50):
                add(*((f"d{n}", n // 2, n) for n in range(first, first + 50)))
                sizes.append(len(judge.store._database.scan(DEFAULT, b"c", b"w", 10**6)))
    assert max(sizes) <= 2 * 200 * 1.5 + 100  # a row and a member each, and a third may be expired
    with judging(tmp_path, window="forever") as (judge, _):
        verdicts = judge.store.verdicts([b"d%d" % n for n in range(2000)])
        assert [n for n, verdict in enumerate(verdicts) if verdict] == [*range(1800, 2000)]


def test_a_renewed_original_stays_in_its_cluster(tmp_path):
    with judging(tmp_path, window="100s", renew=True) as (judge, add):
        for id, second in ("a", 0), ("b", 60), ("c", 120), ("d", 180):
            [verdict] = add((id, 1, second))
        assert [id for _, id, _ in judge.store.members(verdict.cluster, b"", 9)] == [
            b"a",
            b"c",
            b"d",
        ]


def test_an_id_from_the_library_that_is_not_unicode_is_escaped(tmp_path):
    with Deduplicator(state=tmp_path) as library:
        library.add(os.fsdecode(b"caf\xe9.txt"), text(1), time=START)
    with judging(tmp_path) as (judge, add):
        assert add(("copy", 1, 1)) == judge.store.verdicts([b"copy"])
        assert judge.store.verdicts([b"copy"])[0].duplicate_of == r"caf\udce9.txt"


def test_versions_report_their_change(tmp_path):
    with judging(tmp_path, upsert=True) as (judge, add):
        verdicts = add(("a", 1, 0), ("a", 1, 1), ("a", 2, 2))
        assert [each.change for each in verdicts] == ["new", "unchanged", "changed"]
        assert judge.store.verdicts([b"a"])[0].change == "changed"
        assert judge.store.members(verdicts[0].cluster, b"", 9) == []
