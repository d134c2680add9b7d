import asyncio
import time
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st

from stream_dedup.kafka.worker import pacing
from stream_dedup.kafka.worker.pacing import Pacer

WINDOW, LEAD = 2000, 100


def taken(partitions, *, stuck=()):
    """The batches of timestamps, in the order that they are admitted."""
    batches = []

    async def drain(pacer, number):
        waiting = [SimpleNamespace(timestamp=at) for at in partitions[number]]
        while waiting:
            count = await pacer.admit(number, waiting)
            assert count > 0
            batches.append([record.timestamp for record in waiting[:count]])
            waiting = waiting[count:]
            await asyncio.sleep(0)
        pacer.leave(number)

    async def drain_all():
        pacer = Pacer(WINDOW)
        for number in [*range(len(partitions)), *stuck]:
            pacer.keep_place(number)
        await asyncio.gather(*(drain(pacer, number) for number in range(len(partitions))))

    asyncio.run(drain_all())
    return batches


@given(st.lists(st.lists(st.integers(0, 5000)).map(sorted), min_size=1, max_size=4))
def test_no_record_is_overtaken_by_more_than_the_lead(partitions):
    order = [at for batch in taken(partitions) for at in batch]
    assert sorted(order) == sorted(at for partition in partitions for at in partition)
    assert all(max(order[: n + 1]) - at <= LEAD for n, at in enumerate(order))


def test_timestamps_in_disorder_still_go_in_large_batches():
    assert len(taken([[0, 5000] * 100, [2500, 0] * 100])) <= 4


def test_timestamps_in_the_future_count_as_the_present():
    future = time.time() * 2000
    assert len(taken([[future, future * 3], [future * 2, future * 4]])) == 2


def test_a_partition_that_has_stopped_moving_is_passed(monkeypatch):
    monkeypatch.setattr(pacing, "_PATIENCE_SECONDS", 0.1)
    assert taken([[1, 2]], stuck=[1]) == [[1, 2]]
