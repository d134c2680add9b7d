from stream_dedup.kafka.worker.formats import Request
from stream_dedup.kafka.worker.shard import _batch, _groups
from stream_dedup.sketch.settings import SketchSettings


def grouped(*requests):
    numbered = (Request("p", 0, at, **each) for at, each in enumerate(requests))
    return [[request.sequence for request in group] for group in _groups(numbered)]


def test_small_requests_are_judged_together_up_to_a_limit():
    small, large = {"ids": ["a"]}, {"ids": ["a"] * 5000}
    assert grouped(small, small, large, small, small) == [[0, 1, 2], [3, 4]]


def test_requests_from_before_and_after_a_scope_field_was_given_may_share_a_batch():
    settings = SketchSettings()
    columns = {"ids": ["a"], "times": [0], "sketches": {0: bytes(settings.row_bytes)}}
    group = [Request("p", **columns), Request("p", scopes=["s"], **columns)]
    assert _batch(group, [[0], [0]], settings, 0).scopes == [None, "s"]


def test_a_withdrawal_comes_after_the_requests_before_it():
    add, withdraw = {"ids": ["a"]}, {"withdrawn": [("a", "in:0:0")]}
    assert grouped(add, withdraw, withdraw, add) == [[0], [1], [2, 3]]
