"""How large a transaction may be."""

import time

from stream_dedup.kafka.worker.pacing import TransactionLimit


def after(limit, transactions, share=1.0, seconds=0):
    for _ in range(transactions):
        limit.used(int(limit.bytes * share), time.monotonic() - seconds)
    return limit.bytes


def test_quick_and_full_transactions_double_it_up_to_a_limit():
    limit = TransactionLimit()
    assert [after(limit, count) for count in (0, 1, 20)] == [2**18, 2**19, 2**24]


def test_small_or_very_slow_ones_leave_it_alone():
    assert (
        after(TransactionLimit(), 5, share=0.1) == after(TransactionLimit(), 5, seconds=10) == 2**18
    )


def test_slow_ones_have_a_lower_limit_but_recover_from_shrinking():
    limit = TransactionLimit()
    for seconds in 3, 10:
        assert after(limit, 20) == 2**24
        assert after(limit, 1, seconds=seconds) == 2**22
    limit.shrink(1000)
    assert after(limit, 20, seconds=3) == 2**22


def test_a_long_throttle_halves_it_and_holds_it_down():
    limit = TransactionLimit()
    limit.throttled(30)
    assert after(limit, 5) == 2**17
