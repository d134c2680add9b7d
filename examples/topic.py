"""Writes lines to a Kafka topic, or prints its committed records.

python examples/topic.py BROKER produce TOPIC < FILE
python examples/topic.py BROKER consume TOPIC COUNT
python examples/topic.py BROKER headers TOPIC COUNT
"""

import asyncio
import json
import logging
import signal
import sys

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, ConsumerRecord


async def produce(address: str, topic: str, lines: list[bytes]) -> None:
    """Each line is a JSON record, and its id is the key."""
    async with AIOKafkaProducer(bootstrap_servers=address) as producer:
        for line in lines:
            id = json.loads(line).get("id")
            await producer.send_and_wait(topic, line, None if id is None else str(id).encode())


async def read(address: str, topic: str, count: int) -> list[ConsumerRecord]:
    """Waits for the first `count` records, for up to a minute."""
    async with (
        asyncio.timeout(60),
        AIOKafkaConsumer(
            bootstrap_servers=address,
            isolation_level="read_committed",  # else records of aborted transactions show too
            auto_offset_reset="earliest",
        ) as consumer,
    ):
        while topic not in await consumer.topics():  # to subscribe sooner could create it
            await asyncio.sleep(0.2)
        consumer.subscribe([topic])
        return [await consumer.getone() for _ in range(count)]


if __name__ == "__main__":
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # it reports each new topic
    match sys.argv[1:]:
        case [address, "produce", topic]:
            asyncio.run(produce(address, topic, sys.stdin.buffer.read().splitlines()))
        case [address, "consume" | "headers" as shown, topic, count]:
            records = asyncio.run(read(address, topic, int(count)))
            signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # end quietly before `head`
            for record in records:
                headers = (f"{name}={value.decode()}" for name, value in record.headers)
                print(record.value.decode() if shown == "consume" else " ".join(headers))
        case _:
            sys.exit(__doc__)
