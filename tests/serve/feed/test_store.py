import tarfile
from pathlib import Path

import pytest

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import StateMismatchError
from stream_dedup.index.database import DEFAULT, Database
from stream_dedup.index.folder import DATABASE, Folder, read_label
from stream_dedup.kafka.client._records import new_record
from stream_dedup.records.events import feed_event
from stream_dedup.serve.feed.follower import Follower
from stream_dedup.serve.feed.store import Event, FeedCheckpoint, FeedStore


def test_format_1_stays_readable(tmp_path):
    folder = Folder(tmp_path / "feed", {"feed": "pages", "feed format": 1}, 1)
    database = Database(folder.path / DATABASE)
    rows = {
        b"b": b'{"topic_id":"0f","offsets":{"2":7},"complete_at":1.5}',
        b"dcopy": b"\x94\xa9duplicate\xa1a\xcb\x3f\xe8\0\0\0\0\0\0\xa25b",
    }
    database.write(DEFAULT, rows.items())
    database.close()
    folder.release()
    with FeedStore(tmp_path, "pages") as store:
        assert store.checkpoint == FeedCheckpoint("0f", {2: 7}, 1.5)
        assert store.verdicts([b"copy", b"b"]) == [Verdict("duplicate", "a", 0.75, "5b"), None]
        store.erase()
    with FeedStore(tmp_path, "pages") as store:
        assert (store.checkpoint, store.verdicts([b"copy"])) == (FeedCheckpoint(), [None])


def test_a_folder_of_release_0_2_gets_its_clusters_even_if_the_migration_is_cut_short(
    tmp_path, monkeypatch
):
    with tarfile.open(Path(__file__).with_name("state-1.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    write = Database.write

    def write_and_stop(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr("stream_dedup.migrations.replicas._STEP", 3)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Database, "write", write_and_stop)
        FeedStore(tmp_path, "pages")
    with pytest.raises(StateMismatchError):  # as that release would, rather than find it empty
        read_label(tmp_path / "feed", 1)

    with FeedStore(tmp_path, "pages") as store:
        assert store.checkpoint == FeedCheckpoint("0f", {2: 7}, 1.5)
        original, *copies = [member[1:] for member in store.members("5b", b"", 10)[0]]
        assert original == (b"z", Verdict("original", cluster="5b"))
        copy = Verdict("duplicate", "z", 0.75, "5b")
        assert sorted(copies) == [(b"copy %d" % n, copy) for n in range(5)]
        assert store.verdicts([b"blank"]) == [Verdict("empty")]
        store.write([Event(b"z", None)])
        assert len(store.members("5b", b"", 10)[0]) == 5


def test_a_folder_of_release_0_3_opens_whole(tmp_path):
    with tarfile.open(Path(__file__).with_name("state-2.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    with FeedStore(tmp_path, "pages") as store:
        assert store.checkpoint == FeedCheckpoint("0f", {2: 7}, 1.5, {2: 3})
        assert [member[1:] for member in store.members("5b", b"", 10)[0]] == [
            (b"z", Verdict("original", cluster="5b")),
            (b"copy", Verdict("duplicate", "z", 0.75, "5b")),
        ]
        assert store.verdicts([b"blank"]) == [Verdict("empty")]


def test_an_original_that_a_guard_kept_is_stored_with_its_difference(tmp_path):
    kept = Verdict("original", None, 0.9, "5b", similar_to="a", difference="names")
    record = new_record(0, 0, b"b", feed_event("b", kept), [])
    with FeedStore(tmp_path, "pages") as store:
        store.write([Follower(None, "pages", store)._read(record, 0)])
        assert store.verdicts([b"b"]) == [kept]
