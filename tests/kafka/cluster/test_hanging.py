"""The manual's procedure for a hanging transaction, in each case that it has to tell apart."""

import asyncio

import pytest
from aiokafka import TopicPartition

from stream_dedup.kafka.client.cluster import GROUP, Cluster
from stream_dedup.kafka.client.codes import check
from stream_dedup.kafka.client.producer import Producer, RecordBuffer, open_producer
from stream_dedup.kafka.client.protocol import NO_TAGS, TxnOffsetCommit
from stream_dedup.kafka.client.settings import ClientSettings
from stream_dedup.kafka.client.topic import Topic
from tests.kafka.chaos import finish_transactions
from tests.kafka.corpus import document
from tests.kafka.driver import Message


async def leave_hanging(rig, outcome, hanging, is_logged=True):
    """Handles input record 1 as a relay would, but the `hanging` parts come after the markers.

    That leaves the logs as they are when a broker has lost those markers. Without
    `is_logged`, the coordinator's log has no decision for the output, as after compaction.
    """
    name, output = f"{rig.name}-worker-gone", TopicPartition(rig.output, 0)
    with Cluster(ClientSettings.load(rig.kafka.address)) as cluster:
        async with open_producer(cluster, name) as producer:

            async def write(part):
                if part == "output":
                    buffer, value = RecordBuffer(), b'{"id": "b", "dedup": {}}'
                    buffer.add(Topic(rig.output, 1, {}), 0, (None, None, value, [], None))
                    return await Producer.send(producer, buffer.pack(producer))
                topics = [(rig.input, [(0, 2, -1, name, NO_TAGS)], NO_TAGS)]
                request = TxnOffsetCommit(name, rig.name, *producer._identity, -1, "", None, topics)
                return await cluster.send_to_coordinator(
                    GROUP, rig.name, request, lambda answer: check(answer.topics[0][1][0][1])
                )

            if is_logged:
                await producer.include([output])
            await producer.send_offsets({TopicPartition(rig.input, 0): 1}, rig.name)
            for part in {"output", "offsets"} - hanging:
                await write(part)
            await producer.end(commit=outcome == "commit")
            await producer.include([TopicPartition(rig.rejects, 0)])  # waits for the markers
            await producer.commit()
            for part in hanging:
                await write(part)


@pytest.mark.parametrize(
    ("outcome", "hanging"),
    [
        ("commit", {"offsets"}),  # an abort would double the record
        ("commit", {"output"}),  # an abort would lose it
        ("abort", {"offsets", "output"}),
    ],
)
def test_each_record_comes_out_once(rig, outcome, hanging):
    rig.create_input()
    rig.produce([Message(document("a", 1))])
    rig.run()
    rig.produce([document("b", 2), document("c", 3)])
    asyncio.run(leave_hanging(rig, outcome, hanging))

    listed = finish_transactions(rig)
    assert listed.returncode == 1
    assert [line.split()[-1] for line in listed.stdout.splitlines()] == [outcome] * len(hanging)
    assert finish_transactions(rig, "--apply").returncode == 0
    rig.run()
    assert [event["id"] for event in rig.events()] == ["a", "b", "c"]


def test_without_a_decision_nothing_is_done_until_the_operator_chooses(rig):
    rig.create_input()
    rig.produce([document("a", 1)])
    rig.run()
    rig.produce([document("b", 2)])
    asyncio.run(leave_hanging(rig, "commit", {"output"}, is_logged=False))

    refused = finish_transactions(rig, "--apply")
    assert (refused.returncode, refused.stdout.split()[-1]) == (1, "unknown")
    assert finish_transactions(rig, "--apply", "--if-unknown", "commit").returncode == 0
    rig.run()
    assert [event["id"] for event in rig.events()] == ["a", "b"]
