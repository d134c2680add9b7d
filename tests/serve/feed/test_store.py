import random
import tarfile
from itertools import permutations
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
    folder.close()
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
        assert len(store.members("5", b"", 10)[0]) == 1
        assert store.sizes(["5b", "5", "6"]) == [5, 1, 0]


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
        assert store.sizes(["5b"]) == [2]


def test_an_original_that_a_guard_kept_is_stored_with_its_difference(tmp_path):
    kept = Verdict("original", None, 0.9, "5b", similar_to="a", difference="names")
    record = new_record(0, 0, b"b", feed_event("b", kept), [])
    with FeedStore(tmp_path, "pages") as store:
        store.write([Follower(None, "pages", store)._read(record, 0)])
        assert store.verdicts([b"b"]) == [kept]


def test_sizes_follow_moves_tombstones_restarts_and_erasing(tmp_path):
    rng, clusters = random.Random(1), ["1", "2", "3"]
    for turn in range(12):
        with FeedStore(tmp_path, "pages") as store:
            if turn == 5:
                store.erase()
            verdicts = [None, Verdict("empty"), *(Verdict("original", cluster=c) for c in clusters)]
            places = [bytes([turn, at]) for at in range(20)]
            store.write([Event(b"%d" % rng.randrange(15), rng.choice(verdicts), p) for p in places])
            assert store.sizes(clusters) == [len(store.members(c, b"", 99)[0]) for c in clusters]


BLOG = Event(b"blog", Verdict("original", cluster="5b"), b"1")
WIRE = Event(b"wire", Verdict("original", None, 0.9, "5b", replaces="blog"), b"2")
REPLACED = Event(b"blog", Verdict("duplicate", "wire", 0.9, "5b"), b"3")


@pytest.mark.parametrize("events", [*permutations([BLOG, WIRE, REPLACED])])
def test_a_replaced_document_is_a_duplicate_in_any_order_of_events(tmp_path, events):
    with FeedStore(tmp_path, "pages") as store:
        store.write(events)
        assert store.verdicts([b"blog", b"wire"]) == [REPLACED.verdict, WIRE.verdict]
        again = Verdict("original", None, 0.9, "5b", replaces="wire")
        copy = Verdict("duplicate", "blog", 0.9, "5b")
        store.write([Event(b"blog", again, b"4"), Event(b"wire", copy, b"5")])
        assert store.verdicts([b"blog", b"wire"]) == [again, copy]


BEST = Event(b"best", Verdict("original", None, 0.8, "5b", replaces="wire"), b"4")
REPLACED_TOO = Event(b"wire", Verdict("duplicate", "best", 0.8, "5b"), b"5")


def test_a_cluster_has_one_original_after_two_replacements_in_any_order(tmp_path):
    expected = [REPLACED.verdict, REPLACED_TOO.verdict, BEST.verdict]
    with FeedStore(tmp_path, "pages") as store:
        for events in permutations([BLOG, WIRE, REPLACED, BEST, REPLACED_TOO]):
            store.erase()
            store.write(events)
            assert store.verdicts([b"blog", b"wire", b"best"]) == expected, events


RISEN = Event(b"blog", Verdict("original", None, 0.7, "5b", replaces="best"), b"6")
FALLEN = Event(b"best", Verdict("duplicate", "blog", 0.7, "5b"), b"7")


@pytest.mark.parametrize(
    "later",
    [[RISEN], [RISEN, FALLEN], [RISEN, FALLEN, BLOG], [RISEN, BLOG], [Event(b"best", None), BLOG]],
)
def test_a_document_that_was_replaced_twice_over_can_be_the_original_again(tmp_path, later):
    with FeedStore(tmp_path, "pages") as store:
        store.write([BLOG, WIRE, REPLACED, BEST, REPLACED_TOO, *later])
        members = store.members("5b", b"", 10)[0]
        assert [each.id for each in members if each.verdict.status == "original"] == [b"blog"]


def test_a_folder_of_release_0_4_opens_whole(tmp_path):
    """It was written from BLOG and WIRE."""
    with tarfile.open(Path(__file__).with_name("state-3.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    with FeedStore(tmp_path, "pages") as store:
        assert store.checkpoint == FeedCheckpoint("0f", {2: 7}, 1.5, {2: 3})
        found = [member[1:] for member in store.members("5b", b"", 10)[0]]
        assert found == [(b"blog", REPLACED.verdict), (b"wire", WIRE.verdict)]
        assert store.sizes(["5b"]) == [2]
