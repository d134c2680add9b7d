import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_dedup.views.chart import count_axis, share_axis
from stream_dedup.views.view import percent, similarity


@pytest.mark.parametrize(
    ("axis", "labels"),
    [
        (count_axis("", 0), "0 1 2 3 4 5"),
        (count_axis("", 2100), "0 500 1k 1.5k 2k 2.5k"),
        (count_axis("", 3e6), "0 1M 2M 3M"),
        (share_axis("", 0.0), "0% 0.2% 0.4% 0.6% 0.8% 1%"),
        (share_axis("", 0.3), "0% 10% 20% 30%"),
        (share_axis("", 1, 0.83), "80% 85% 90% 95% 100%"),
        (share_axis("", 1, 0.95), "95% 96% 97% 98% 99% 100%"),
    ],
)
def test_axes_have_round_labels(axis, labels):
    assert list(axis.ticks.values()) == labels.split()


@given(st.floats(0, 1e12), st.floats(0, 0.95))
def test_every_value_lies_on_its_axis(count, share):
    assert 0 <= count_axis("", count).at(count) <= 100
    assert 0 <= share_axis("", share).at(share) <= 100
    assert 0 <= share_axis("", 1, share).at(share) <= 100


def test_rounding_never_claims_all_or_none():
    assert list(map(percent, [0, 1e-6, 0.0248, 0.99999, 1])) == [
        "0.0%",
        "<0.1%",
        "2.5%",
        "99.9%",
        "100.0%",
    ]
    assert list(map(similarity, [0.8, 0.825, 0.999999, 1])) == ["0.80", "0.825", "0.9999", "1.00"]
