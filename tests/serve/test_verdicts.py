"""The verdicts that `run`, the library and `serve` share, and those that release 0.3.0 kept."""

import json
import tarfile
from pathlib import Path

import pytest

from stream_dedup import Deduplicator
from stream_dedup.index.database import Database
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
