import pickle

import msgspec
import pytest
from msgspec.structs import replace

from stream_dedup import Verdict
from stream_dedup.dedup.stored_version import Details
from stream_dedup.dedup.verdict import stored_form, verdict_from

COPY = Verdict("duplicate", "a", 0.9, "c")
KEPT = Verdict("original", None, 0.9, "c", None, "a", "numbers")
PLAIN = [Verdict("empty"), COPY, KEPT, Verdict("duplicate", "a", 0.5, "c", 0.95)]
ALL = PLAIN + [replace(each, change="changed") for each in PLAIN]


def test_verdicts_that_differ_in_any_member_are_unequal():
    assert len(set(ALL)) == len(ALL)
    assert replace(COPY, change="new") != replace(COPY, change="unchanged")


def test_json_has_four_members_and_the_others_only_if_they_are_set():
    assert msgspec.json.encode(Verdict("empty")) == (
        b'{"status":"empty","duplicate_of":null,"similarity":null,"cluster":null}'
    )
    assert msgspec.json.encode(replace(KEPT, change="new")) == (
        b'{"status":"original","duplicate_of":null,"similarity":0.9,"cluster":"c",'
        b'"similar_to":"a","difference":"numbers","change":"new"}'
    )


@pytest.mark.parametrize("verdict", ALL)
def test_a_verdict_is_read_as_it_was_stored(verdict):
    assert (
        verdict_from(msgspec.msgpack.decode(msgspec.msgpack.encode(stored_form(verdict))))
        == verdict
    )
    assert pickle.loads(pickle.dumps(verdict)) == verdict


def test_the_stored_forms_of_earlier_releases_are_read():
    assert verdict_from(["duplicate", "a", 0.9, "c"]) == COPY
    assert verdict_from(["duplicate", "a", 0.5, "c", 0.95]).contained == 0.95
    version = verdict_from(["duplicate", "a", 0.9, "c", None, "changed", True])
    assert (version.duplicate_of, version.change, version.passes) == ("a", "changed", True)


@pytest.mark.parametrize("member", ["duplicate_of", "similar_to"])
def test_a_version_keeps_an_id_with_a_lone_surrogate(member):
    verdict, details = replace(KEPT, change="new", **{member: "\ud800"}), Details(0)
    details.keep(verdict)
    stored = msgspec.msgpack.decode(msgspec.msgpack.encode(details), type=Details)
    assert stored.first_verdict() == verdict
