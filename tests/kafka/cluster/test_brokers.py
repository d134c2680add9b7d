"""Brokers that restart, die, freeze or lose records under running workers."""

import asyncio
import signal

import pytest
from aiokafka import TopicPartition

from stream_dedup.kafka.client.cluster import Cluster, CoordinatorMovedError, UnknownOutcomeError
from stream_dedup.kafka.client.producer import (
    RecordBuffer,
    Seal,
    TransactionalProducer,
    open_producer,
)
from stream_dedup.kafka.client.settings import ClientSettings
from stream_dedup.kafka.client.topic import Topic
from tests.kafka.chaos import OPTIONS
from tests.kafka.corpus import Corpus
from tests.kafka.driver import Message, unique, wait_for
from tests.kafka.load import flowing
from tests.kafka.process import Service


def advances(worker):
    before = worker.metric("records_total")
    worker.wait_for(lambda: worker.metric("records_total") > before + 100, "progress")


def test_a_rolling_restart_takes_away_the_only_bootstrap_address(rig, brokers):
    corpus, options = Corpus(), ["--broker", brokers[1].address]
    rig.create_input(3)
    worker = rig.start(*options, *OPTIONS, "--mode", "feed").wait_until_ready()
    arguments = ["serve", *options, "--feed", rig.output, "--state", rig.folder / "serve"]
    rig.workers.append(serve := Service(arguments, rig.folder / "serve.log"))
    serve.wait_until_ready()
    with flowing(rig, corpus):
        for number in (1, 2, 3):
            brokers[number].stop()
            advances(worker)
            seen = serve.metric("feed_events_total")
            serve.wait_for(lambda seen=seen: serve.metric("feed_events_total") > seen)
            brokers.heal()
    rig.settle(worker)
    corpus.check({event["id"]: event for event in rig.events()})
    serve.wait_for(lambda: serve.metric("feed_events_total") == len(corpus.family_of))
    assert len(rig.events()) == len(corpus.family_of)


def test_a_coordinator_is_killed_within_a_commit(rig, brokers):
    """The worker stops itself at each step, and goes on the moment that the broker is dead."""
    corpus, steps = Corpus(), ["relay:6", "relay:7", "relay:8", "shard:5"]
    rig.create_input(3)
    rig.properties.write_text("session.timeout.ms=30000\n")
    worker = rig.start(launcher=["tests.kafka.failing", "freeze", ",".join(steps)])
    with flowing(rig, corpus):
        for count in range(1, len(steps) + 1):
            worker.wait_for_log("failing after", times=count)
            brokers.heal()
            is_shard = worker.log.split("failing after ")[-1].startswith("shard")
            name = f"{rig.name}-match-0" if is_shard else brokers.transactional_id(rig)
            brokers.coordinator(name, "transaction").stop(signal.SIGKILL)
            worker.signal(signal.SIGCONT)
        advances(worker)
        brokers.heal()
    rig.settle(worker)
    corpus.check(rig.verdicts())


def test_a_commit_that_only_its_killed_coordinator_knew_is_not_split(rig, brokers):
    """Back within its session, that broker commits the partitions of the others, as if it led.

    Its successor knows of no commit, so an abort would undo the rest of the transaction.
    """
    rig.kafka.create(rig.output, 3)
    rig.kafka.create(rig.replies)
    seal = Seal(TopicPartition(rig.replies, 0), lambda: None)
    brokers.elect_preferred()
    coordinator = brokers.coordinator(rig.name, "transaction")
    others = [broker for broker in brokers if broker is not coordinator]

    async def kill_during(commit):
        for broker in others:
            broker.send_signal(signal.SIGSTOP)
        await asyncio.sleep(0.7)  # until their last fetches have been answered
        committing = asyncio.create_task(commit)
        await asyncio.sleep(0.2)
        coordinator.stop(signal.SIGKILL)
        await asyncio.to_thread(brokers.heal)
        with pytest.raises(UnknownOutcomeError):
            await committing

    async def run():
        with Cluster(ClientSettings.load(rig.kafka.address)) as cluster:
            async with open_producer(cluster, rig.name, seal) as producer:
                buffer = RecordBuffer()
                for number in range(3):
                    buffer.add(Topic(rig.output, 3, {}), number, (None, None, b"{}", [], None))
                await producer.send(buffer.pack(producer))
                end_transaction = producer._send_control
                producer._send_control = lambda *a, **k: kill_during(end_transaction(*a, **k))
                await producer.commit()
        with Cluster(ClientSettings.load(rig.kafka.address)) as cluster:
            await TransactionalProducer(cluster, rig.name, seal).start()

    asyncio.run(run())
    wait_for(lambda: rig.kafka.bounds(rig.output) == rig.kafka.bounds(rig.output, "read_committed"))
    assert [record.partition for record in rig.records()] == [0, 1, 2]


def test_the_whole_cluster_is_killed_under_load(rig, brokers):
    corpus = Corpus()
    rig.create_input(3)
    workers = [rig.start(*OPTIONS, state=state) for state in "ab"]
    with flowing(rig, corpus):
        advances(workers[0].wait_until_ready())
        for broker in brokers:
            broker.stop(signal.SIGKILL)
        for worker in workers:
            worker.wait_for(lambda w=worker: w.get("/readyz") == (503, "waiting for the broker\n"))
        brokers.heal()
    rig.settle(*workers)
    corpus.check(rig.verdicts())
    assert not any("security.protocol" in worker.log for worker in workers)


def test_a_frozen_broker_is_given_up_long_before_a_request_times_out(rig, brokers):
    """Waiting for the timeout would outlast the tests' patience."""
    corpus = Corpus()
    rig.create_input(3)
    rig.properties.write_text("request.timeout.ms=600000\ntransaction.timeout.ms=600000\n")
    worker = rig.start(*OPTIONS)
    with flowing(rig, corpus):
        advances(worker.wait_until_ready())
        frozen = brokers.coordinator(rig.name, "group")
        frozen.send_signal(signal.SIGSTOP)
        brokers.wait_until_fenced(frozen)
        advances(worker)
        advances(worker)
        worker.wait_until_ready()
        brokers.heal()
    rig.settle(worker)
    corpus.check(rig.verdicts())


@pytest.mark.parametrize("part", ["records", "offsets"])
def test_a_write_that_waits_for_a_frozen_coordinator_is_abandoned(rig, brokers, verification, part):
    """The write's broker is healthy, and would wait out its timeout for the coordinator."""
    brokers.elect_preferred()
    healthy = brokers.coordinator(rig.name, "group")
    [number] = [n for n in (1, 2, 3) if brokers[n] is healthy]
    rig.kafka.create(rig.output, assignment=[number, *{1, 2, 3} - {number}])
    names = (unique() for _ in range(100))
    name = next(n for n in names if brokers.coordinator(n, "transaction") is not healthy)
    frozen = brokers.coordinator(name, "transaction")

    async def transact(value, freeze):
        with Cluster(ClientSettings.load(rig.kafka.address)) as cluster:
            async with open_producer(cluster, name) as producer:
                register = producer.include if part == "records" else producer._send_control

                async def register_and_freeze(*arguments, **keywords):
                    await register(*arguments, **keywords)
                    frozen.send_signal(signal.SIGSTOP)

                if freeze:
                    setattr(producer, register.__name__, register_and_freeze)
                buffer = RecordBuffer()
                buffer.add(Topic(rig.output, 1, {}), 0, (None, None, value, [], None))
                try:
                    await producer.send(buffer.pack(producer))
                    await producer.send_offsets({TopicPartition(rig.output, 0): 0}, rig.name)
                except CoordinatorMovedError:
                    assert not producer.is_open  # so no abort can overtake the write
                    raise
                await producer.commit()

    with pytest.raises(CoordinatorMovedError, match=f"broker {frozen.address} stopped being"):
        asyncio.run(transact(b'{"id": "abandoned"}', freeze=True))
    asyncio.run(transact(b'{"id": "again"}', freeze=False))
    brokers.heal()
    assert [event["id"] for event in wait_for(rig.events)] == ["again"]


def test_after_an_unclean_election_it_reads_on_from_where_the_logs_diverge(rig, brokers):
    """Three read the topic: a running worker, one that is stopped meanwhile, and `serve`."""
    config = {"unclean.leader.election.enable": "true", "min.insync.replicas": "1"}
    rig.kafka.create(rig.input, config=config, assignment=[1, 2])
    kept = Corpus()
    messages = kept.take(400)
    rig.produce(messages[:100])
    other = ["--output", f"{rig.output}-2"]
    workers = rig.start(), rig.start(*other, state="b")
    arguments = ["serve", "--broker", rig.kafka.address, "--feed", rig.input]
    rig.workers.append(
        serve := Service([*arguments, "--state", rig.folder / "s"], rig.folder / "s.log")
    )

    def all_have_read(count):
        for worker in workers:
            worker.wait_for(lambda w=worker: w.metric("records_total") == count)
        serve.wait_for(lambda: serve.metric("feed_events_total") == count)

    all_have_read(100)
    brokers[2].stop()
    rig.produce([Message({"id": f"lost-{n}", "text": f"{n}"}) for n in range(100)])
    all_have_read(200)
    workers[1].stop()
    workers[0].signal(signal.SIGSTOP)  # so that the log has grown past its position when it wakes
    brokers[1].stop()
    brokers[2].start()
    brokers.elect_unclean(rig.input)
    rig.produce(messages[100:])
    workers[0].signal(signal.SIGCONT)
    brokers.heal()

    for worker, output in (workers[0], rig.output), (rig.start(*other, state="b"), other[1]):
        worker.wait_for_log(f"INPUT TRUNCATED: {rig.input}:0 lost offsets 100 to 199")
        assert worker.metric("truncated_offsets_total") == 100
        rig.output = output
        worker.wait_for(lambda: len(rig.records()) >= 500, "every record")
        kept.check({id: v for id, v in rig.verdicts().items() if not id.startswith("lost")})
    serve.wait_for_log("has lost events that were read")
