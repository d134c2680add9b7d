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
from stream_dedup.records.options import Options
from stream_dedup.serve.api import Refusal
from stream_dedup.serve.collapse import CollapseViews
from stream_dedup.serve.documents import Posted, read_batch
from stream_dedup.serve.feed.store import FeedStore
from stream_dedup.serve.judging import Judge
from tests.dedup.streams import miniature, rounds_of
from tests.dedup.test_versions import reclaiming_early
from tests.kafka.corpus import text
from tests.serve.serving import serving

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
    monkeypatch.setattr("stream_dedup.hosting.host.host", lambda *_: pytest.fail("it started"))
    monkeypatch.setattr("stream_dedup.kafka.logs.configure_logging", lambda *_: None)
    serve = "serve", "--state", tmp_path, "--listen", "127.0.0.1:1"
    assert "--broker needs --feed" in command(*serve, "--broker", "127.0.0.1:1").stderr
    with FeedStore(tmp_path, "pages"):
        assert "is a replica of a feed" in command(*serve).stderr


@contextmanager
def judging(state, **settings):
    """Yields a Judge, and a function that sends it requests at once.

    Each is (id, seed, second), or a Posted.
    """
    options = Options(**settings)
    sketcher = options.sketcher()

    async def add(*requests):
        posted = [
            each if type(each) is Posted else Posted(each[0], text(each[1]), time=START + each[2])
            for each in requests
        ]
        batches = [read_batch(sketcher, options, True, [each], 0) for each in posted]
        return [verdict for [verdict] in await asyncio.gather(*map(judge.add, batches))]

    def listed(cluster):
        members = runner.run(CollapseViews(judge.read)._members(cluster, b"", 10**6))
        return [each.id.decode() for each in members]

    async def verdicts(*ids):
        return await judge.read(lambda store: store.verdicts([id.encode() for id in ids]))

    with (
        Engine.open(options, sketcher, state, by_id=True, keeps_verdicts=True) as engine,
        asyncio.Runner() as runner,
    ):
        judge = Judge(engine)
        judge.running = runner.get_loop().create_task(judge.run())
        judge.listed, judge.verdicts = listed, lambda *ids: runner.run(verdicts(*ids))
        yield judge, lambda *requests: runner.run(add(*requests))


def test_waiting_requests_share_a_commit(tmp_path):
    with judging(tmp_path) as (judge, add):
        verdicts = add(("a", 1, 0), ("b", 2, 0), ("c", 1, 0))
        assert ([each.duplicate_of for each in verdicts], judge.commits) == ([None, None, "a"], 1)


def test_a_batch_whose_commit_fails_leaves_no_verdict(tmp_path):
    def fail(*_):
        raise DiskFullError

    with judging(tmp_path) as (judge, add):
        [a] = add(("a", 1, 0))
        judge._engine.commit = fail
        for _ in range(2):
            with pytest.raises(Refusal, match="is stopping"):
                add(("b", 1, 0))
        assert isinstance(judge.running.exception(), DiskFullError)
    with judging(tmp_path) as (judge, add):
        add(("c", 1, 0))
        assert judge.listed(a.cluster) == ["a", "c"]


@pytest.mark.parametrize("upsert", [False, True])
def test_a_backfill_levels_off_and_a_request_without_a_time_erases_nothing(tmp_path, upsert):
    sizes = []
    with (
        rounds_of(23),
        miniature(),
        judging(tmp_path, window="100s", upsert=upsert) as (judge, add),
    ):
        for first in range(0, 1000, 50):
            *_, last = add(*((f"d{n}", n // 2, n) for n in range(first, first + 50)))
            add(Posted("heartbeat", "", scope="other"))
            assert judge.listed(last.cluster) == [f"d{first + 48}", f"d{first + 49}"]
            index = judge._engine._index()
            sizes.append(
                (index.manifest.end - index.manifest.spans[0].first, index.database.families)
            )
        verdicts = judge.verdicts(*(f"d{n}" for n in range(1000)))
        assert all(verdicts[900:]) and not any(verdicts[:650])
        assert add(("copy", 460, 1000))[0].duplicate_of == "d920"
    assert max(entries for entries, _ in sizes) < 600  # of 1,500
    assert len(sizes[-1][1]) <= 1.5 * max(len(families) for _, families in sizes[:10])


@pytest.mark.parametrize("upsert", [False, True])
def test_a_renewed_original_stays_in_its_cluster(tmp_path, upsert):
    with rounds_of(11), judging(tmp_path, window="100s", renew=True, upsert=upsert) as (judge, add):
        [first] = add(("a", 1, 0))
        for n in range(1, 60):
            add((f"d{n}", 1, 30 * n))
        original, *copies = judge.listed(first.cluster)
        assert (original, copies[-1], "d1" in copies) == ("a", "d59", False)
        assert judge.verdicts("a")[0].status == "original"


@pytest.mark.parametrize("upsert", [False, True])
def test_reclaiming_keeps_verdicts_and_their_order_but_no_forgotten_id(tmp_path, upsert):
    settings = {"window": "forever", "upsert": upsert}
    with Deduplicator(state=tmp_path, upsert=True) as library:
        before = library.add_many([*"abcxy"], map(text, [1, 1, 1, 2, 2]))
        library.forget("x")
    with reclaiming_early(), judging(tmp_path, **settings) as (judge, add):
        add(("b", 1, 0), *[("busy", 3, 0)] * 400)
        assert judge._engine.first_live > 200
        assert judge.listed(before[0].cluster) == [*"abc"]
        a, c, y = judge.verdicts(*"acy")
        assert (a, c, y.cluster, y.duplicate_of) == (before[0], before[2], before[4].cluster, "")


def test_a_cluster_of_former_members_is_listed_in_short_steps(tmp_path, monkeypatch):
    monkeypatch.setattr("stream_dedup.dedup.stored_version._STEP", 8)
    with judging(tmp_path, upsert=True) as (judge, add):
        [first, *_] = add(*((f"d{n}", 1, 0) for n in range(100)))
        assert len(judge.listed(first.cluster)) == 100
        add(*((f"d{n}", 2, 0) for n in range(99)))
        assert judge.listed(first.cluster) == ["d99"]
        found, following = judge._engine.stored.members(first.cluster, b"", 100)
        assert following and not found


def test_an_id_from_the_library_that_is_not_unicode_is_escaped(tmp_path):
    with Deduplicator(state=tmp_path / "state") as library:
        library.add(os.fsdecode(b"caf\xe9.txt"), text(1))
    with serving(tmp_path / "state") as service:
        assert service.post("add", id="copy", text=text(1)) == service.document("copy")
        assert service.document("copy")["duplicate_of"] == r"caf\udce9.txt"
        assert service.get("/")[0] == 200


def test_versions_report_their_change(tmp_path):
    with judging(tmp_path, upsert=True) as (judge, add):
        verdicts = add(("a", 1, 0), ("a", 1, 1), ("a", 2, 2))
        assert [each.change for each in verdicts] == ["new", "unchanged", "changed"]
        assert judge.verdicts("a")[0].change == "changed"
        assert judge.listed(verdicts[0].cluster) == []
