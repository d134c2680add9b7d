"""The client, when requests are delayed or damaged and when brokers refuse it."""

import asyncio
import ssl
import subprocess
import threading
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace

import pytest
from aiokafka import TopicPartition, errors
from aiokafka.protocol.transaction import EndTxnRequest

from ops.broker import Broker, java
from stream_dedup.errors import StreamDedupError
from stream_dedup.kafka.client import admin, batches, connections
from stream_dedup.kafka.client.cluster import Cluster, UnknownOutcomeError
from stream_dedup.kafka.client.codes import RETRIABLE, BrokerError, Code
from stream_dedup.kafka.client.fetcher import open_fetcher
from stream_dedup.kafka.client.producer import (
    Producer,
    RecordBuffer,
    Seal,
    TransactionalProducer,
    open_producer,
)
from stream_dedup.kafka.client.retrying import RetriableError, retry_forever, stop
from stream_dedup.kafka.client.settings import ClientSettings
from stream_dedup.kafka.client.topic import Topic
from stream_dedup.kafka.errors import AccessError
from tests.kafka.broker import require_java
from tests.kafka.certificates import make_certificates
from tests.kafka.driver import Driver, unique, wait_for
from tests.kafka.proxy import (
    ADD_PARTITIONS_TO_TXN,
    DESCRIBE_TRANSACTIONS,
    END_TXN,
    INIT_PRODUCER_ID,
    OFFSET_FETCH,
    PRODUCE,
    TXN_OFFSET_COMMIT,
    proxied,
)

KAFKAS_CODES = """
import org.apache.kafka.common.errors.RetriableException;
import org.apache.kafka.common.protocol.Errors;
class Codes {
    public static void main(String[] arguments) {
        for (Errors each : Errors.values())
            System.out.println(
                each.code() + " " + each + " " + (each.exception() instanceof RetriableException));
    }
}
"""


async def send(producer, topic, *values):
    buffer, topic = RecordBuffer(), Topic(topic, 1, {})
    for value in values:
        buffer.add(topic, 0, (None, None, value, [], None))
    return await producer.send(buffer.pack(producer))


@pytest.mark.kafka
@pytest.mark.parametrize("delayed", [END_TXN, TXN_OFFSET_COMMIT])
def test_a_delayed_request_does_not_act_on_a_later_transaction(kafka, delayed):
    """In the same epoch, the EndTxn would commit "c", and the offset would go back to 1."""
    kafka.create(topic := unique(), 2)
    partition, name = TopicPartition(topic, 0), unique()
    seal = Seal(TopicPartition(topic, 1), lambda: None)

    async def transact(producer, value, offset):
        await send(producer, topic, value)
        await producer.send_offsets({partition: offset}, name)

    async def run():
        async with proxied(kafka.address) as proxy:
            with Cluster(ClientSettings.load(kafka.address)) as cluster:
                proxy.hold_next(delayed)
                with pytest.raises(UnknownOutcomeError, match=f"broker {kafka.address}: it closed"):
                    async with open_producer(cluster, name, seal) as producer:
                        await transact(producer, b"a", 1)
                        await producer.commit()
                async with open_producer(cluster, name, seal) as producer:
                    await transact(producer, b"b", 2)
                    await producer.commit()
                    await transact(producer, b"c", 3)
                    await proxy.release()
                return await admin.committed(cluster, name, [partition])

    assert asyncio.run(run())[partition].offset == 2
    wait_for(lambda: kafka.bounds(topic) == kafka.bounds(topic, "read_committed"))
    committed = [b"a", b"b"] if delayed == END_TXN else [b"b"]
    assert [record.value for record in kafka.read(topic)] == committed


@pytest.mark.kafka
def test_a_successor_with_a_lease_commits_only_what_was_sealed(kafka):
    kafka.create(topic := unique(), 2)
    name, seal = unique(), Seal(TopicPartition(topic, 1), lambda: None)

    def lapsed():
        raise RetriableError("lapsed")

    expired = Seal(seal.partition, lapsed)

    async def abandon(value, proxy, request, seal=seal):
        with Cluster(ClientSettings.load(kafka.address)) as cluster:
            async with open_producer(cluster, name, seal) as producer:
                await send(producer, topic, value)
                proxy.is_holding.clear()
                proxy.stall_next(request)
                committing = asyncio.create_task(producer.commit())
                await proxy.is_holding.wait()
                await stop(committing)

    async def run():
        async with proxied(kafka.address) as proxy:
            await abandon(b"sealed", proxy, END_TXN)
            with pytest.raises(RetriableError, match="lapsed"):
                await abandon(b"never sent", proxy, END_TXN, expired)
            await abandon(b"not sealed", proxy, ADD_PARTITIONS_TO_TXN)
            with Cluster(ClientSettings.load(kafka.address)) as cluster:
                async with open_producer(cluster, name, expired) as last:
                    with pytest.raises(RetriableError, match="lapsed"):
                        await send(last, topic, b"never sent")

    asyncio.run(run())
    wait_for(lambda: kafka.bounds(topic) == kafka.bounds(topic, "read_committed"))
    assert [record.value for record in kafka.read(topic)] == [b"sealed"]


@pytest.mark.kafka
def test_a_seal_that_a_deposed_coordinator_reports_commits_nothing(kafka):
    """It knows only the first transaction, and the real coordinator has half of the second."""
    kafka.create(topic := unique(), 2)
    name, seal = unique(), Seal(TopicPartition(topic, 1), lambda: None)

    async def run():
        client = ClientSettings.load(kafka.address)
        with Cluster(client) as own, Cluster(client) as successors:
            really_send = successors._connections.send

            async def as_if_deposed(request, *route):
                if not isinstance(request, EndTxnRequest):
                    return await really_send(request, *route)
                successors._connections.send = really_send
                await producer.commit()
                await send(producer, topic, b"half")
                return SimpleNamespace(error_code=Code.COORDINATOR_NOT_AVAILABLE)

            async with open_producer(own, name, seal) as producer:
                await send(producer, topic, b"whole")
                await producer.include([seal.partition])
                successors._connections.send = as_if_deposed
                await TransactionalProducer(successors, name, seal).start()

    asyncio.run(run())
    wait_for(lambda: kafka.bounds(topic) == kafka.bounds(topic, "read_committed"))
    assert [record.value for record in kafka.read(topic)] == [b"whole"]


@pytest.mark.kafka
def test_a_broker_that_cannot_describe_transactions_aborts_a_sealed_one(kafka):
    kafka.create(topic := unique(), 2)
    name, seal = unique(), Seal(TopicPartition(topic, 1), lambda: None)

    async def run():
        async with proxied(kafka.address) as proxy:
            proxy.versions[DESCRIBE_TRANSACTIONS] = None
            with Cluster(ClientSettings.load(kafka.address)) as cluster:
                async with open_producer(cluster, name, seal) as first:
                    await send(first, topic, b"a")
                    await first.include([seal.partition])
                    async with open_producer(cluster, name, seal) as second:
                        await send(second, topic, b"b")
                        await second.commit()

    asyncio.run(run())
    wait_for(lambda: kafka.bounds(topic) == kafka.bounds(topic, "read_committed"))
    assert [record.value for record in kafka.read(topic)] == [b"b"]


@pytest.fixture(scope="module")
def unverifying(tmp_path_factory):
    """As before Kafka 3.6, this broker takes a write to a transaction that has ended."""
    require_java()
    settings = {"transaction.partition.verification.enable": "false"}
    with (
        Broker(tmp_path_factory.mktemp("broker"), settings=settings) as broker,
        Driver(broker.address) as driver,
    ):
        driver.create(topic := unique())
        driver.produce(topic, [b"starts the coordinators"], outcome="commit")
        driver.move_offsets(unique(), {(topic, 0): 0})
        yield driver


@pytest.mark.kafka
@pytest.mark.parametrize("ending", ["timeout", "stop"])
@pytest.mark.parametrize("delayed", [PRODUCE, TXN_OFFSET_COMMIT])
def test_a_write_that_got_no_answer_leaves_no_transaction_hanging(unverifying, delayed, ending):
    """After an abort in its own epoch, the write would begin a transaction that nobody ends."""
    kafka = unverifying
    kafka.create(topic := unique())
    partition, name = TopicPartition(topic, 0), unique()
    client = ClientSettings.load(kafka.address)
    impatient = replace(client, request_timeout_ms=3000) if ending == "timeout" else client

    async def transact():
        with Cluster(impatient) as cluster, suppress(RetriableError):
            async with open_producer(cluster, name) as producer:
                await send(producer, topic, b"a")
                await producer.send_offsets({partition: 1}, name)

    async def run():
        async with proxied(kafka.address) as proxy:
            proxy.stall_next(delayed)
            transacting = asyncio.create_task(transact())
            await proxy.is_holding.wait()
            await (transacting if ending == "timeout" else stop(transacting))
            with Cluster(client) as cluster:
                async with open_producer(cluster, name):
                    await proxy.release()
                assert await admin.committed(cluster, name, [partition]) == {}

    asyncio.run(run())
    assert kafka.bounds(topic) == kafka.bounds(topic, "read_committed")
    assert kafka.read(topic) == []


@pytest.mark.kafka
@pytest.mark.parametrize(
    ("api_key", "offered", "request_name"),
    [
        (INIT_PRODUCER_ID, None, "InitProducerId"),
        (INIT_PRODUCER_ID, "refused", "InitProducerId"),
        (PRODUCE, 2, "Produce"),
        (TXN_OFFSET_COMMIT, 2, "TxnOffsetCommit"),
        (OFFSET_FETCH, None, "OffsetFetch"),
    ],
)
def test_a_request_that_the_broker_lacks_is_named_and_not_retried(
    kafka, api_key, offered, request_name
):
    kafka.create(topic := unique())
    partition, name = TopicPartition(topic, 0), unique()

    async def transact():
        with Cluster(ClientSettings.load(kafka.address)) as cluster:
            async with open_producer(cluster, name) as producer:
                await admin.committed(cluster, name, [partition])
                await send(producer, topic, b"a")
                await producer.send_offsets({partition: 1}, name)

    async def run():
        async with proxied(kafka.address) as proxy:
            if offered == "refused":
                proxy.refuse_next(api_key)
            else:
                proxy.versions[api_key] = offered
            await retry_forever("writing", transact, lambda e: pytest.fail(f"retried {e!r}"))

    with pytest.raises(StreamDedupError, match=f"{kafka.address} lacks the {request_name} request"):
        asyncio.run(run())


@pytest.mark.kafka
def test_a_batch_that_is_damaged_on_its_way_is_sent_again(kafka):
    kafka.create(topic := unique())

    async def run():
        async with proxied(kafka.address) as proxy:
            with Cluster(ClientSettings.load(kafka.address)) as cluster:
                proxy.corrupt_next(PRODUCE)
                return await send(Producer(cluster), topic, b"value")

    assert not asyncio.run(run()).refusals
    assert [record.value for record in kafka.read(topic)] == [b"value"]


@pytest.mark.kafka
def test_error_codes_are_named_and_classified_as_in_kafka_itself(tmp_path):
    require_java()
    (tmp_path / "Codes.java").write_text(KAFKAS_CODES)
    listing = subprocess.check_output(java(str(tmp_path / "Codes.java")), text=True)
    rows = [line.split() for line in listing.splitlines() if line.endswith(("true", "false"))]
    names = {int(code): name for code, name, _ in rows}
    assert {code.value: code.name for code in Code if code in names}.items() <= names.items()
    assert {int(code) for code, _, retriable in rows if retriable == "true"} == (
        RETRIABLE & names.keys()
    )


def test_an_error_names_the_broker_and_the_cause():
    assert str(BrokerError(15, "news", "k1:9092")) == (
        "the coordinator is down, or too few replicas are in sync: "
        "k1:9092 answered COORDINATOR_NOT_AVAILABLE for news"
    )


@pytest.mark.parametrize(
    ("failure", "at_first", "later"),
    [
        (
            errors.SaslAuthenticationFailed("Too many connects"),
            (AccessError, r"refused .* password \(Too many connects\); check"),
            (connections.LoginError, r"^127.0.0.1:1 refused .* \(Too many connects\)$"),
        ),
        (
            errors.KafkaConnectionError(),
            (connections.NoBrokerError, "is security.protocol in --kafka-config right"),
            (connections.NoBrokerError, r"^no broker at 127.0.0.1:1 \(it closed the connection\)$"),
        ),
    ],
)
def test_after_one_login_a_failure_is_not_blamed_on_the_settings(
    failure, at_first, later, monkeypatch
):
    async def fail(*_, **__):
        raise failure

    def attempt():
        with Cluster(client) as cluster:
            asyncio.run(cluster.metadata([]))

    monkeypatch.setattr(connections, "create_conn", fail)
    client = ClientSettings.load("127.0.0.1:1")
    for client.known.has_logged_in, (error, message) in (False, at_first), (True, later):
        with pytest.raises(error, match=message):
            attempt()
    if client.known.refused_since:
        client.known.refused_since -= 301
        with pytest.raises(AccessError):
            attempt()


def test_a_certificate_without_an_authority_key_identifier_is_verified(tmp_path, monkeypatch):
    default_context = ssl.create_default_context

    def as_in_python_3_13(**settings):
        context = default_context(**settings)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    async def shake_hands(authority):
        (file := tmp_path / "client.properties").write_text(
            f"security.protocol=SSL\nssl.ca.location={tmp_path}/{authority}.crt\n"
        )
        context = ClientSettings.load("127.0.0.1:1", file).security["ssl_context"]
        serving = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        serving.load_cert_chain(tmp_path / "old.pem")
        server = await asyncio.start_server(lambda _, w: w.close(), "127.0.0.1", 0, ssl=serving)
        async with server:
            _, writer = await asyncio.open_connection(*server.sockets[0].getsockname(), ssl=context)
            writer.close()

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    make_certificates(tmp_path)
    asyncio.run(shake_hands("ca"))
    with pytest.raises(ssl.SSLCertVerificationError):
        asyncio.run(shake_hands("stranger"))


@pytest.mark.kafka
def test_batches_are_not_decompressed_on_the_event_loop(kafka, monkeypatch):
    kafka.create(topic := unique())
    kafka.produce(topic, [b"value" * 100], compression_type="gzip")
    partition, threads, decompress = TopicPartition(topic, 0), [], batches.decompress

    def watched(*arguments):
        threads.append(threading.current_thread())
        return decompress(*arguments)

    async def read():
        with Cluster(ClientSettings.load(kafka.address)) as cluster:
            async with open_fetcher(cluster, [partition]) as fetcher:
                return await fetcher.read(2**20)

    monkeypatch.setattr(batches, "decompress", watched)
    assert [record.value for record in asyncio.run(read())[partition]] == [b"value" * 100]
    assert threads and threading.main_thread() not in threads
