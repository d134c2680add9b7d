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
from contextlib import aclosing
from typing import Any, TypeVar

from aiokafka import TopicPartition

from stream_dedup.kafka.client._records import Record
from stream_dedup.kafka.client.admin import Offsets
from stream_dedup.kafka.client.cluster import Cluster
from stream_dedup.kafka.client.fetcher import Fetcher, open_fetcher
from stream_dedup.kafka.client.producer import TransactionalProducer, open_producer
from stream_dedup.kafka.client.retrying import run_together
from stream_dedup.kafka.errors import PipelineError
from stream_dedup.kafka.worker.relay import Relay
from stream_dedup.kafka.worker.shard_client import PendingBatch, ShardClient, open_shard_client
from stream_dedup.kafka.worker.shard_task import ShardTask

T = TypeVar("T")

# When caught up, each waits for more to come: a transaction costs as much as hundreds of records.
_RELAY_LINGER_SECONDS = 0.04
_SHARD_LINGER_SECONDS = 0.02
_SECONDS_PER_SHARD = 0.008  # so that the transactions of many cannot take all of a worker's time
_FINISH_SECONDS = 5


async def run_relay(relay: Relay, cluster: Cluster, partitions: list[TopicPartition]) -> None:
    """Runs until an error. It returns if it has to start again because a record was refused."""
    # 1. Start this worker's producer, and fence those of the partitions' departed owners.
    async with open_producer(cluster, relay.transactional_id, relay.seal) as producer:
        if not partitions:  # a spare worker, which still had to complete its last commit
            await asyncio.Event().wait()
        await relay.fence_departed(cluster, partitions)
        # 2. Only then learn what was committed, and seek there.
        offsets = await relay.committed_offsets(cluster, partitions)
        async with (
            open_fetcher(cluster, partitions) as fetcher,
            open_shard_client(cluster, relay.pipeline) as shard_client,
            aclosing(relay),
        ):
            await relay.seek(cluster, fetcher, offsets)
            # 3. Take an epoch, and then prove that the partitions are still this worker's. So a
            #    later owner has a later epoch, and shards can ignore a frozen worker that wakes.
            await shard_client.acquire_epoch()
            await _finish(_prove_ownership(relay, producer, fetcher))
            await shard_client.withdraw(relay.refused.values())
            await run_together(
                _submit(relay, fetcher, shard_client),
                shard_client.receive_replies(),
                _emit(relay, producer, shard_client),
            )


async def _prove_ownership(relay: Relay, producer: TransactionalProducer, fetcher: Fetcher) -> None:
    """Commits only the offsets. It also fails at once if this user may not write."""
    await producer.include(relay.destinations())
    await _send_offsets(relay, producer, fetcher.positions)
    await producer.commit()
    relay.started()


async def _submit(relay: Relay, fetcher: Fetcher, shard_client: ShardClient) -> None:
    while True:
        started = time.monotonic()
        # 4. Read and sketch. Ask the shards, oldest first, while there is room for more to wait.
        for batch in await relay.read(fetcher):
            await shard_client.submit(batch)
        await _linger(fetcher, fetcher.positions, started + _RELAY_LINGER_SECONDS)


async def _emit(relay: Relay, producer: TransactionalProducer, shard_client: ShardClient) -> None:
    while True:
        # 5. Wait for the verdicts of the oldest records.
        batches = await shard_client.completed()
        if not await _finish(_commit_output(relay, producer, batches)):
            return
        shard_client.release(batches)


async def _commit_output(
    relay: Relay, producer: TransactionalProducer, batches: list[PendingBatch]
) -> bool:
    packed, written = await relay.output(batches, producer)
    # 6. Send outputs and rejects. If the broker refuses a record, start again without it: others
    #    may have been judged its duplicates.
    if refusals := (await producer.send(packed)).refusals:
        relay.note_refusals(refusals)
        return False
    # 7. Send the offsets. The group refuses them if it has given the partitions to another.
    offsets = {at: offset for each in batches for at, offset in each.offsets.items()}
    await _send_offsets(relay, producer, offsets)
    # 8. Seal the transaction, so that a successor would not abort it, and commit.
    await producer.commit()
    relay.committed(batches, offsets, written)
    return True


async def _send_offsets(relay: Relay, producer: TransactionalProducer, offsets: Offsets) -> None:
    await producer.send_offsets(offsets, relay.group, relay.member, relay.leader_epochs(offsets))


async def run_shard(shard_task: ShardTask, cluster: Cluster) -> None:
    """Runs until an error."""
    requests = shard_task.requests
    # 1. Start the shard's producer. That fences the previous owner.
    async with (
        open_producer(cluster, shard_task.transactional_id) as producer,
        open_fetcher(cluster, [requests]) as fetcher,
    ):
        await _finish(_prove_not_fenced(shard_task, producer))
        # 2. Only then bring the index up to the changelog's end, and seek.
        try:
            await shard_task.restore(cluster, fetcher)
        except PipelineError:
            # If it was fenced meanwhile, the mismatch was only its successor's work.
            await _finish(_prove_not_fenced(shard_task, producer))
            raise
        while True:
            if records := await shard_task.read(fetcher):
                started = time.monotonic()
                await _finish(_commit_verdicts(shard_task, producer, records))
                seconds = max(_SHARD_LINGER_SECONDS, _SECONDS_PER_SHARD * shard_task.shards_here)
                await _linger(fetcher, [requests], started + seconds)


async def _prove_not_fenced(shard_task: ShardTask, producer: TransactionalProducer) -> None:
    """An empty transaction. It also fails at once if this user may not write."""
    await producer.include(shard_task.destinations())
    await producer.commit()


async def _commit_verdicts(
    shard_task: ShardTask, producer: TransactionalProducer, records: list[Record]
) -> None:
    # 3. Judge. Nothing is sent or stored yet.
    packed = await shard_task.judge(records, producer)
    # 4. Send the replies and the changelog, which has the offset in the requests.
    sent = (await producer.send(packed)).require_all()
    # 5. Send that offset to the group too, for lag tools and as a check on the changelog.
    await producer.send_offsets({shard_task.requests: records[-1].offset + 1}, shard_task.group)
    # 6. Commit.
    await producer.commit()
    # 7. Write the index, with its place in the changelog, in one RocksDB batch.
    await shard_task.commit_index(sent.ends)


async def _linger(fetcher: Fetcher, partitions: Collection[TopicPartition], until: float) -> None:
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
