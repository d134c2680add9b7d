from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from stream_dedup.kafka.worker.assignor import Claim, share_out

CLAIMS = st.dictionaries(st.integers(0, 12), st.builds(Claim, st.integers(0, 3), st.booleans()))


@given(st.integers(0, 12), st.dictionaries(st.sampled_from("abcde"), CLAIMS, min_size=1))
def test_shares_are_even_and_then_stay_put(count, claims):
    owners = share_out(range(count), claims)
    assert sorted(owners) == list(range(count))
    shares = Counter(owners.values())
    assert max(shares[member] for member in claims) - min(shares[member] for member in claims) <= 1
    for partition, owner in owners.items():
        claims[owner][partition] = Claim(4, True)
    assert share_out(range(count), claims) == owners


def test_restarted_workers_get_their_own_shards_back():
    claims = {"new": {}, "x": {1: Claim(7, False)}, "y": {0: Claim(9, False)}}
    assert share_out([0, 1], claims) == {0: "y", 1: "x"}


def test_a_full_copy_beats_one_that_is_still_being_restored():
    assert share_out([0], {"x": {0: Claim(10, True)}, "y": {0: Claim(900, False)}}) == {0: "y"}


def test_a_worker_with_too_many_gives_up_the_one_that_the_other_holds():
    both = {0: Claim(9, True), 1: Claim(9, True)}
    for held in (0, 1):
        owners = share_out([0, 1], {"x": both, "y": {held: Claim(5, False)}})
        assert owners == {held: "y", 1 - held: "x"}
