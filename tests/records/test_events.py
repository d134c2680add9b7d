import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.records._json import depth
from stream_dedup.records.events import feed_event, most_added_bytes, tag_each, verdict_headers


def tag(record, verdict):
    return tag_each([record], [verdict])[0]


EMPTY = b'{"status":"empty","duplicate_of":null,"similarity":null,"cluster":null}'
TEXTS = st.text('\\"{}[],:dé\n', max_size=5) | st.just("dedup")
VALUES = st.recursive(
    st.none() | st.integers() | TEXTS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXTS, inner, max_size=3),
    max_leaves=8,
)


@pytest.mark.parametrize(
    ("record", "tagged"),
    [
        (b"{ }", b'{"dedup":% }'),
        (b'{"a": {"dedup": 1}\n}\r', b'{"a": {"dedup": 1},"dedup":%\n}\r'),
        (b'{"dedup": {"a": "}"} , "b": "dedup"}', b'{"dedup":% , "b": "dedup"}'),
        (b'{"dedup":1,"a":"\\\\","\\u0064edup":[2]}', b'{"a":"\\\\","\\u0064edup":%}'),
    ],
)
def test_tag(record, tagged):
    assert tag(record, Verdict("empty")) == tagged.replace(b"%", EMPTY)


@given(st.dictionaries(TEXTS, VALUES, max_size=4), st.sampled_from([None, 1]))
def test_tagging_any_object_sets_one_member(record, indent):
    tagged = tag(json.dumps(record, indent=indent).encode(), Verdict("empty"))
    assert json.loads(tagged) == record | {"dedup": json.loads(EMPTY)}


@given(VALUES)
def test_depth(value):
    def levels(value):
        if not isinstance(value, list | dict):
            return 0
        return 1 + max(map(levels, value.values() if isinstance(value, dict) else value), default=0)

    assert depth(json.dumps(value).encode()) == levels(value)


def test_an_awkward_id_stays_data_and_within_the_bound():
    name = 'a"\n\x1b[2J,é' * 50
    verdict = Verdict("duplicate", name, 0.8125, "5be0c1a97d3f2e44")
    event = json.loads(feed_event(name, verdict))
    assert event["id"] == event["duplicate_of"] == name
    headers = verdict_headers(verdict)
    assert dict(headers)["dedup-duplicate-of"] == name.encode()
    added = len(tag(b'{"a":1}', verdict)) + sum(len(key) + len(value) for key, value in headers)
    assert most_added_bytes() < added <= most_added_bytes(name)


def test_headers_leave_out_nulls():
    assert verdict_headers(Verdict("empty")) == [("dedup-status", b"empty")]


def test_the_headers_of_an_original_that_a_guard_kept():
    verdict = Verdict("original", None, 0.9, "5b", similar_to="é", difference="names", change="new")
    assert verdict_headers(verdict) == [
        ("dedup-status", b"original"),
        ("dedup-similarity", b"0.9"),
        ("dedup-cluster", b"5b"),
        ("dedup-similar-to", "é".encode()),
        ("dedup-difference", b"names"),
        ("dedup-change", b"new"),
    ]
