from stream_dedup import Deduplicator, Fields
from tests.files.running import jsonl, run, story

STORY = story(1, 200).translate(str.maketrans("0123456789", "abcdefghij"))


def test_thousands_of_near_misses_are_kept_and_their_repeats_found(tmp_path):
    notices = [f"{STORY} order {number}" for number in range(3000)]
    with Deduplicator(state=tmp_path, require="figures") as dedup:
        first = dedup.add_many(range(3000), notices)
    assert {verdict.status for verdict in first} == {"original"}
    assert len({verdict.cluster for verdict in first}) == 3000
    with Deduplicator(state=tmp_path, require="figures") as dedup:
        again = dedup.add_many(range(3000, 6000), [notice.upper() for notice in notices])
    assert [(v.duplicate_of, v.cluster) for v in again] == [
        (str(number), verdict.cluster) for number, verdict in enumerate(first)
    ]


def test_a_refused_original_does_not_hide_an_allowed_one():
    with Deduplicator(require="figures") as dedup:
        dedup.add_many(["a", "b"], [f"{STORY} 1", f"{STORY} and some more words 2"])
        assert dedup.add("c", f"{STORY} 2 3").duplicate_of == "b"


def test_equal_sets_that_a_guard_tells_apart_have_their_own_clusters():
    swapped = [Fields([(a, 1), (b, 1)]) for a, b in (("cat", "dog"), ("dog", "cat"))]
    with Deduplicator(1, require="each-field") as dedup:
        a, b, c = dedup.add_many(["a", "b", "c"], [*swapped, swapped[1]])
    assert (b.status, c.duplicate_of) == ("original", "b")
    assert a.cluster != b.cluster == c.cluster


def test_a_missing_field_keeps_its_place_and_a_state_their_order(tmp_path):
    records = jsonl(
        [
            {"id": "a", "title": STORY},
            {"id": "b", "body": STORY},
            {"id": "c", "title": "", "body": f"{STORY} again"},
        ]
    )
    fields = ["--text-field=title", "--text-field=body"]
    options = "--require=each-field", "--state", tmp_path / "state"
    outcomes = run(tmp_path, records, *fields, *options).outcomes
    assert outcomes == ["original", "original", "duplicate of b"]
    assert "other settings: text-field" in run(tmp_path, None, *fields[::-1], *options).stderr
