"""Finish a pipeline's hanging transactions the way that their coordinator decided.

    python -m ops.finish_transactions --broker HOST:PORT --name NAME [--apply]

A transaction hangs if some partition never got its marker. Kafka's own tool can only abort it,
which loses or doubles records if the other partitions committed. This reads the decision from
__transaction_state, and writes the missing markers. Without --apply it only lists them.
"""

import argparse
import asyncio
import io
import sys
from pathlib import Path
from typing import NamedTuple

from aiokafka import TopicPartition
from aiokafka.protocol.types import (
    Array,
    Boolean,
    CompactArray,
    CompactString,
    Int8,
    Int16,
    Int32,
    Int64,
    Schema,
    String,
    TaggedFields,
)

from stream_dedup.errors import StreamDedupError
from stream_dedup.kafka.client.cluster import Cluster, by_topic
from stream_dedup.kafka.client.codes import BrokerError, check
from stream_dedup.kafka.client.fetcher import open_fetcher, read_to_end
from stream_dedup.kafka.client.protocol import NO_TAGS, define_request, tagged
from stream_dedup.kafka.client.retrying import RetriableError
from stream_dedup.kafka.client.settings import ClientSettings

STATE_TOPIC = "__transaction_state"
IN_PROGRESS, UNKNOWN = "in progress", "unknown"
DECISIONS = {2: "commit", 3: "abort"}  # the states PrepareCommit and PrepareAbort
COMPLETE = 4, 5

TEXT, TAGS = CompactString("utf-8"), ("tags", TaggedFields)
PARTITIONS = CompactArray(("name", TEXT), ("partitions", CompactArray(Int32)), TAGS)
STATE = ("producer", Int64), ("epoch", Int16), ("timeout", Int32), ("state", Int8)
STATE_SCHEMAS = [  # by version, as far as they are needed
    Schema(*STATE, ("topics", Array(("name", String("utf-8")), ("partitions", Array(Int32))))),
    Schema(*STATE, ("topics", PARTITIONS)),
]


def answers(*fields):
    rows = CompactArray(("partition", Int32), ("error_code", Int16), *fields, TAGS)
    return CompactArray(("name", TEXT), ("partitions", rows), TAGS)


PRODUCERS = CompactArray(
    *(("id", Int64), ("epoch", Int32), ("sequence", Int32), ("timestamp", Int64)),
    *(("coordinator_epoch", Int32), ("transaction_start", Int64), TAGS),
)
DescribeProducers = define_request(
    "DescribeProducers",
    61,
    0,
    [("topics", PARTITIONS)],
    [("throttle", Int32), ("topics", answers(("message", TEXT), ("producers", PRODUCERS)))],
)
MARKER = ("producer", Int64), ("epoch", Int16), ("commit", Boolean), ("topics", PARTITIONS)
WriteTxnMarkers = define_request(
    "WriteTxnMarkers",
    27,
    1,
    [("markers", CompactArray(*MARKER, ("coordinator_epoch", Int32), TAGS))],
    [("markers", CompactArray(("producer", Int64), ("topics", answers()), TAGS))],
)


class OpenTransaction(NamedTuple):
    partition: TopicPartition
    start: int
    producer: int
    epoch: int
    coordinator_epoch: int


async def open_transactions(cluster, partitions) -> set[OpenTransaction]:
    def request(led):
        return DescribeProducers(tagged(by_topic((at, at.partition) for at in led)))

    found = await cluster.send_to_leaders(partitions, request)
    return {
        OpenTransaction(at, start, producer, epoch, max(coordinator_epoch, 0))
        for at, (_, _, producers, _) in found.items()
        for producer, epoch, _, _, coordinator_epoch, start, _ in producers
        if start >= 0
    }


async def read_decisions(cluster, partitions, prefix):
    """Returns each producer's transactional id, and how it last ended in each partition."""
    names, outcomes, decided = {}, {}, {}
    async with open_fetcher(cluster, partitions) as fetcher:
        for partition in partitions:
            async for records in read_to_end(fetcher, partition):
                for record in records:
                    name = String("utf-8").decode(io.BytesIO(record.key[2:]))
                    if not (record.value and name.startswith(prefix)):
                        continue
                    value = io.BytesIO(record.value)
                    producer, _, _, state, topics = STATE_SCHEMAS[Int16.decode(value)].decode(value)
                    keys = [(producer, (t, n)) for t, numbers, *_ in topics or () for n in numbers]
                    names[producer] = name
                    outcomes |= dict.fromkeys(keys, IN_PROGRESS)
                    if state in DECISIONS:
                        decided[producer] = dict.fromkeys(keys, DECISIONS[state])
                    elif state in COMPLETE:
                        outcomes |= decided.pop(producer, {})
    return names, outcomes


async def write_marker(cluster, transaction: OpenTransaction, outcome: str) -> None:
    at, _, producer, epoch, coordinator_epoch = transaction
    topics = [(at.topic, [at.partition], NO_TAGS)]
    marker = producer, epoch, outcome == "commit", topics, coordinator_epoch, NO_TAGS

    async def attempt():
        [leader] = await cluster.leaders([at])
        [(_, [(_, [(_, code, _)], _)], _)] = (
            await cluster.send(WriteTxnMarkers([marker]), leader)
        ).markers
        check(code, at.topic)

    await cluster.retry(attempt)


async def finish(client: ClientSettings, name: str, apply: bool, if_unknown: str | None) -> bool:
    """Prints a line for each hanging transaction. Returns whether none is left."""
    with Cluster(client) as cluster:
        topics = (await cluster.retry(lambda: cluster.metadata(None))).topics
        partitions = [TopicPartition(topic, row[1]) for _, topic, _, rows in topics for row in rows]
        if not (state := [at for at in partitions if at.topic == STATE_TOPIC]):
            raise StreamDedupError(f"this user cannot see topic {STATE_TOPIC}")
        # Only one that is open both before and after its decision was read can be hanging.
        before = await open_transactions(cluster, partitions)
        names, outcomes = await read_decisions(cluster, state, f"{name}-")
        is_clear = True
        for each in sorted(before & await open_transactions(cluster, partitions)):
            outcome = outcomes.get((each.producer, each.partition), if_unknown or UNKNOWN)
            if each.producer not in names or outcome == IN_PROGRESS:
                continue
            if is_done := apply and outcome != UNKNOWN:
                await write_marker(cluster, each, outcome)
            is_clear &= is_done
            place = f"{each.partition.topic}:{each.partition.partition} from offset {each.start}"
            print(f"{names[each.producer]} hangs in {place}: {outcome}", *["(done)"] * is_done)
        return is_clear


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--broker", metavar="HOST:PORT")
    parser.add_argument("--kafka-config", type=Path, metavar="FILE")
    parser.add_argument("--name", required=True, help="the pipeline's, as in worker --name")
    parser.add_argument("--apply", action="store_true", help="write the missing markers")
    parser.add_argument(
        "--if-unknown", choices=["commit", "abort"], help="for a decision that was compacted away"
    )
    given = parser.parse_args()
    try:
        client = ClientSettings.load(given.broker, given.kafka_config)
        if not asyncio.run(finish(client, given.name, given.apply, given.if_unknown)):
            sys.exit(1)
    except (StreamDedupError, BrokerError, RetriableError) as error:
        sys.exit(str(error))
    print("no transaction of this pipeline is hanging")


if __name__ == "__main__":
    main()
