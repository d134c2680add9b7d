"""The verdicts that `run`, the library and `serve` share, and those that release 0.3.0 kept."""

import json
import random
import tarfile
from pathlib import Path

import pytest

from stream_dedup import Deduplicator
from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.rule import Rule
from stream_dedup.index.database import Database
from tests.dedup.streams import SKETCHER, miniature, open_engine, rounds_of
from tests.kafka.corpus import text
from tests.serve.serving import serving
from tests.serve.test_state import START, command, judging

WARNING = "no stored verdict"


@pytest.mark.parametrize("upsert", [True, False])
def test_serve_collapses_what_run_has_judged_or_says_that_it_cannot(tmp_path, upsert):
    state, file, flags = tmp_path / "state", tmp_path / "in.jsonl", ["--upsert"] * upsert
    records = [{"id": id, "text": text(id == "c")} for id in "abc"]
    file.write_text("\n".join(map(json.dumps, records)))
    assert command("run", file, "--state", state, "--mode", "tag", *flags).exit_code == 0
    with serving(state, *flags) as service:
        assert service.collapse(*"bca")["kept"] == [*("bc" if upsert else "bca")]
        assert (WARNING in service.log) != upsert
        cluster = service.post("add", id="d", text=text(False))["cluster"]
        assert service.pages(cluster) == [[*("abd" if upsert else "d")]]


def test_the_library_forgets_a_verdict_and_its_ids_need_not_be_unicode(tmp_path):
    with serving(tmp_path / "state") as service:
        [cluster] = {service.post("add", id=id, text=text(1))["cluster"] for id in "abc"}
        assert service.pages(cluster) == [[*"abc"]]
        assert WARNING not in service.log
    with Deduplicator(state=tmp_path / "state", upsert=True) as library:
        assert library.forget("b")
        library.add("d\udcff", text(1))
    with serving(tmp_path / "state") as service:
        answer = service.post("verdicts", ids=["b", "d\udcff"])
        assert (answer["unknown"], answer["verdicts"][0]["id"]) == (["b"], r"d\udcff")
        assert service.pages(cluster) == [["a", "c", r"d\udcff"]]


@pytest.mark.parametrize("flags", [[], ["--upsert"]])
def test_a_batch_with_two_versions_of_an_id_can_be_retried(tmp_path, flags):
    sent = [("a", 1), ("b", 1), ("a", 2), ("c", 2)]
    documents = [
        {"id": id, "text": text(seed), "source": f"queue-{n}"} for n, (id, seed) in enumerate(sent)
    ]
    with serving(tmp_path / "state", *flags) as service:
        first = service.post("add", documents=documents)
        assert service.post("add", documents=documents) == first
        assert service.document("a") == first["verdicts"][2]


def test_a_source_is_no_retry_and_a_retry_needs_no_source(tmp_path):
    with serving(tmp_path / "state") as service:
        sent = [{"id": id, "text": text(1), "source": "reuters"} for id in "ab"]
        verdicts = service.post("add", documents=sent)["verdicts"]
        assert [each["duplicate_of"] for each in verdicts] == [None, "a"]
        assert [service.post("add", id=id, text=text(1)) for id in "ab"] == verdicts


def unpacked(name, folder):
    """A state of 0.3.0 whose last batch is only in the redo log, and that release's answers."""
    with tarfile.open(Path(__file__).with_name("states-2.tar.gz")) as archive:
        archive.extractall(folder, filter="data")
    return folder / name, json.loads((folder / f"{name}.json").read_text())


@pytest.mark.parametrize("name", ["plain", "upsert"])
def test_a_folder_of_release_0_3_opens_whole(tmp_path, name):
    state, expected = unpacked(name, tmp_path)
    ids = [each["id"] for each in expected["verdicts"]]
    with serving(state, *["--upsert"] * (name == "upsert")) as service:
        answer = service.post("verdicts", ids=[*ids, "expired"])
        assert answer == {"verdicts": expected["verdicts"], "unknown": ["expired"]}
        cluster = service.post("add", id="new", text=text(1), time=START + 209)["cluster"]
        expected["clusters"][cluster].append("new")
        assert {each: service.pages(each)[0] for each in expected["clusters"]} == expected[
            "clusters"
        ]
        assert WARNING not in service.log
    assert not (state / "verdicts").exists()


def test_a_migration_that_is_cut_short_at_any_write_is_finished_before_a_forget(
    tmp_path, monkeypatch
):
    def stopping(function):
        def call(*arguments, **keywords):
            function(*arguments, **keywords)
            if next(remaining, None) is None:
                raise KeyboardInterrupt

        return call

    monkeypatch.setattr("stream_dedup.migrations.states._STEP", 3)
    for steps in range(99):
        (state, expected), remaining = unpacked("upsert", tmp_path / str(steps)), iter(range(steps))
        with monkeypatch.context() as patch:
            patch.setattr(Database, "write", stopping(Database.write))
            patch.setattr(Path, "unlink", stopping(Path.unlink))
            try:
                Deduplicator(state=state).close()
                break
            except KeyboardInterrupt:
                pass
        with Deduplicator(state=state) as library:
            assert library.forget("gone")
        with judging(state) as (judge, _):
            for cluster, ids in expected["clusters"].items():
                assert judge.listed(cluster) == [id for id in ids if id != "gone"]
        assert not (state / "verdicts").exists()
    assert 5 < steps < 98


@pytest.mark.parametrize("flags", [[], ["--upsert"]])
def test_the_best_copy_is_the_preferred_original_after_a_restart(tmp_path, flags):
    sent = [("blog", None), ("wire", 5), ("paper", 2)]
    documents = [{"id": id, "text": text(1), "rank": rank} for id, rank in sent]
    with serving(tmp_path / "state", *flags) as service:
        verdicts = service.post("add", documents=documents)["verdicts"]
        assert [each.get("replaces") for each in verdicts] == [None, "blog", None]
    with serving(tmp_path / "state", *flags) as service:
        answer = service.collapse("blog", "paper", "wire", prefer="original")
        assert (answer["kept"], answer["copies"]) == (["wire"], {"wire": 2})
        assert service.document("blog")["duplicate_of"] == "wire"
        assert service.post("add", **documents[0])["duplicate_of"] == "wire"
        assert service.pages(verdicts[0]["cluster"]) == [["blog", "wire", "paper"]]


@pytest.mark.parametrize("renew", [False, True])
def test_a_size_is_the_number_of_members_while_they_come_go_and_expire(renew, monkeypatch):
    monkeypatch.setattr("stream_dedup.dedup.stored_version._STEP", 7)
    monkeypatch.setattr("stream_dedup.index.liveness._FEW_NUMBERS", 20)
    rng, rule = random.Random(renew), Rule(window_ms=150, renew=renew, upsert=True)
    clusters, largest = set(), 0
    with rounds_of(29), miniature(), open_engine(None, rule) as engine:
        for turn in range(60):
            ids = [str(rng.randrange(150)) for _ in range(10)]
            sketches = SKETCHER.sketch_many([text(rng.choice([1, 1, 1, 2, 3])) for _ in ids])
            verdicts = engine.judge(Batch(ids, sketches, None, [10**12 + 10 * turn] * 10))
            engine.forget([str(rng.randrange(150))])
            engine.commit()
            clusters |= {each.cluster for each in verdicts}
            for cluster in sorted(clusters):
                size = engine.stored.sizes([cluster])  # left unfinished in most turns
                while turn % 5 == 4 and not size:
                    size = engine.stored.sizes([cluster])
                listed, start = [], b""
                while size and start is not None:
                    page, start = engine.stored.members(cluster, start, 5)
                    listed += page
                assert size in ([], [len(listed)])
                largest = max(largest, len(listed))
        assert engine.first_live and largest > 40
