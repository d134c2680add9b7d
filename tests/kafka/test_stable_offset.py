import asyncio

import pytest
from aiokafka import TopicPartition

from stream_dedup.kafka.client.cluster import open_cluster
from stream_dedup.kafka.client.connections import open_producer
from stream_dedup.kafka.client.protocol import wait_until_stable
from stream_dedup.kafka.client.settings import ClientSettings
from tests.kafka.driver import unique


@pytest.mark.kafka
def test_it_waits_while_an_offset_is_pending(kafka):
    client, group = ClientSettings.load(kafka.address), unique()
    kafka.create(topic := unique())
    partition = TopicPartition(topic, 0)

    async def commit_slowly():
        async with open_producer(client, group) as producer, open_cluster(client) as cluster:
            await producer.begin_transaction()
            await producer.send_offsets_to_transaction({partition: 7}, group)
            waiting = asyncio.create_task(wait_until_stable(cluster, group, partition))
            assert not (await asyncio.wait([waiting], timeout=0.5))[0]
            await producer.commit_transaction()
            await waiting
            return await cluster.committed(group, [partition])

    assert asyncio.run(commit_slowly()) == {partition: 7}
