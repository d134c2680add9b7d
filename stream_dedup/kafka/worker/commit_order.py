"""The order in which a worker and a shard do things, which is what makes the output exactly once.

    input --> relay: parse, sketch --- NAME-requests ---> shard: judge, RocksDB, NAME-changelog
              records wait here    <-- NAME-replies -----'
              output, rejects and offsets, in one transaction

Each worker has one relay for all its input partitions, and may hold some shards. After any error,
either drops its connections and all that it has not committed, and starts again at step 1. A relay
then asks again about records that a shard has judged already. That is harmless: an original that
comes again from the same source is an original again.
"""

import asyncio
import time
from collections.abc import Collection, Coroutine
from typing import Any, TypeVar

from aiokafka import TopicPartition

from stream_dedup.kafka.client._records import Record
from stream_dedup.kafka.client.cluster import Cluster
from stream_dedup.kafka.client.fetcher import Fetcher, open_fetcher
from stream_dedup.kafka.client.producer import TransactionalProducer, open_producer
from stream_dedup.kafka.client.retrying import together
from stream_dedup.kafka.errors import PipelineError
from stream_dedup.kafka.worker.asker import Asker, Inquiry, open_asker
from stream_dedup.kafka.worker.relay import Relay
from stream_dedup.kafka.worker.shard_keeper import ShardKeeper

T = TypeVar("T")

# When caught up, each waits for more to come: a transaction costs as much as hundreds of records.
_RELAY_GATHER_SECONDS = 0.04
_SHARD_GATHER_SECONDS = 0.02
_FINISH_SECONDS = 5


async def run_relay(relay: Relay, cluster: Cluster) -> None:
    """Until an error. It returns when it has to start again for another reason."""
    partitions = await relay.choose_partitions(cluster)
    # 1. Start this worker's producer, and fence those of the partitions' departed owners.
    async with open_producer(cluster, relay.transactional_id) as producer:
        await relay.fence_departed(cluster, partitions)
        # 2. Only then learn what was committed, and seek there.
        offsets = await relay.committed_offsets(cluster, partitions)
        async with (
            open_fetcher(cluster, partitions) as fetcher,
            open_asker(cluster, relay.pipeline, relay.allowance) as asker,
        ):
            relay.seek(fetcher, offsets)
            # 3. Take an epoch, and then prove that the partitions are still this worker's. So a
            #    later owner has a later epoch, and shards can ignore a frozen worker that wakes.
            await asker.take_epoch()
            await _finish(_prove_ownership(relay, producer, fetcher))
            await asker.withdraw(relay.refused.values())
            await together(
                _ask(relay, fetcher, asker), asker.listen(), _emit(relay, producer, asker)
            )


async def _prove_ownership(relay: Relay, producer: TransactionalProducer, fetcher: Fetcher) -> None:
    """An empty transaction. It also fails at once if this user may not write."""
    await producer.include(relay.destinations())
    await producer.send_offsets(fetcher.positions, relay.group, relay.member)
    await producer.commit()
    relay.started(fetcher)


async def _ask(relay: Relay, fetcher: Fetcher, asker: Asker) -> None:
    while True:
        started = time.monotonic()
        # 4. Read and sketch. Ask the shards, oldest first, while there is room for more to wait.
        for inquiry in await relay.read(fetcher):
            await asker.ask(inquiry)
        await _gather(fetcher, fetcher.positions, started + _RELAY_GATHER_SECONDS)


async def _emit(relay: Relay, producer: TransactionalProducer, asker: Asker) -> None:
    while not relay.is_done:
        # 5. Wait for the verdicts of the oldest records.
        inquiries = await asker.answered()
        if not await _finish(_commit_output(relay, producer, inquiries)):
            return
        asker.make_room(inquiries)


async def _commit_output(
    relay: Relay, producer: TransactionalProducer, inquiries: list[Inquiry]
) -> bool:
    packed, written = await relay.output(inquiries, producer)
    # 6. Send outputs and rejects. If the broker refuses a record, start again without it: others
    #    may have been judged its duplicates.
    if refusals := (await producer.send(packed)).refusals:
        relay.note_refusals(refusals)
        return False
    # 7. Send the offsets. The group refuses them if it has given the partitions to another.
    offsets = {at: offset for each in inquiries for at, offset in each.offsets.items()}
    await producer.send_offsets(offsets, relay.group, relay.member)
    # 8. Commit.
    await producer.commit()
    relay.committed(inquiries, offsets, written)
    return True


async def run_shard(keeper: ShardKeeper, cluster: Cluster) -> None:
    """Until an error."""
    requests = keeper.requests
    # 1. Start the shard's producer. That fences the previous owner.
    async with (
        open_producer(cluster, keeper.transactional_id) as producer,
        open_fetcher(cluster, [requests]) as fetcher,
    ):
        # 2. Only then bring the index up to the changelog's end, and seek.
        try:
            await keeper.restore(cluster, fetcher)
        except PipelineError:
            # If it was fenced meanwhile, what it found amiss was only its successor's work.
            await _finish(_prove_not_fenced(keeper, producer))
            raise
        await _finish(_prove_not_fenced(keeper, producer))
        while True:
            if records := await keeper.read(fetcher):
                started = time.monotonic()
                await _finish(_commit_verdicts(keeper, producer, records))
                await _gather(fetcher, [requests], started + _SHARD_GATHER_SECONDS)


async def _prove_not_fenced(keeper: ShardKeeper, producer: TransactionalProducer) -> None:
    await producer.include(keeper.destinations())
    await producer.commit()


async def _commit_verdicts(
    keeper: ShardKeeper, producer: TransactionalProducer, records: list[Record]
) -> None:
    # 3. Judge. Nothing is sent or stored yet.
    packed = await keeper.judge(records, producer)
    # 4. Send the replies and the changelog, which has the offset in the requests.
    sent = (await producer.send(packed)).require_all()
    # 5. Send that offset to the group too, for lag tools and as a check on the changelog.
    await producer.send_offsets({keeper.requests: records[-1].offset + 1}, keeper.group)
    # 6. Commit.
    await producer.commit()
    # 7. Write the index, with its place in the changelog, in one RocksDB batch.
    await keeper.keep(sent.ends)


async def _gather(fetcher: Fetcher, partitions: Collection[TopicPartition], until: float) -> None:
    if not any(map(fetcher.lag, partitions)):
        await asyncio.sleep(until - time.monotonic())


async def _finish(commit: Coroutine[Any, Any, T]) -> T:
    """Lets a commit end before a stop does, so that its work is not done twice."""
    committing = asyncio.create_task(commit)
    try:
        return await asyncio.shield(committing)
    except asyncio.CancelledError:
        await asyncio.wait([committing], timeout=_FINISH_SECONDS)
        committing.cancel()
        await asyncio.gather(committing, return_exceptions=True)
        raise
