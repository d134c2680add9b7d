"""A pipeline that each released version left behind goes on, with nothing lost or doubled."""

import json
import threading

import msgspec
import pytest
from aiokafka import AIOKafkaConsumer
from aiokafka.coordinator.assignors.range import RangePartitionAssignor

from tests.kafka.driver import PATIENCE, Driver, Message
from tests.kafka.recording import FINISHED, OPTIONS, play

pytestmark = pytest.mark.kafka

AS_BEFORE = (*OPTIONS, "--require", "none")  # with the verdicts of the earlier releases


def assert_goes_on(rig, corpus, *workers):
    rig.produce(corpus.take(100))
    rig.settle(*workers)
    corpus.check(rig.verdicts())
    for partition in range(2):
        numbers = [int(r.key[1:]) for r in rig.records() if r.partition == partition]
        later = [at for at, number in enumerate(numbers) if number >= 2 * FINISHED]
        assert later == list(range(len(numbers) - len(later), len(numbers)))


@pytest.mark.parametrize("with_state", [True, False])
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_it_goes_on_with_or_without_its_state(rig, version, with_state):
    corpus = play(rig, version, with_state=with_state)
    assert len(rig.records()) == FINISHED
    rig.produce(corpus.take(50))
    options = AS_BEFORE if version < 4 else OPTIONS
    workers = [rig.start(*options, state=state) for state in ("a" if with_state else "bc")]
    assert_goes_on(rig, corpus, *workers)
    assert not any("rebuilding" in worker.log for worker in workers)
    # Version 0.1.0 reads the first record, and stops at one of another version than its own.
    assert json.loads(rig.kafka.read(rig.metadata_topic)[0].value)["version"] == 4


def test_a_crash_and_expired_offsets_during_the_upgrade_lose_and_double_nothing(rig):
    corpus = play(rig, 1, with_state=True, with_offsets=False)
    killed = rig.start(
        *AS_BEFORE, "--start", "latest", launcher=["tests.kafka.failing", "kill", "relay:7"]
    )
    assert killed.process.wait(PATIENCE) < 0
    worker = rig.start(*AS_BEFORE)
    worker.wait_for_log(f"topic {rig.sketched} is no longer needed")
    worker.stop()
    rig.kafka.delete(rig.sketched)
    assert_goes_on(rig, corpus, rig.start(*AS_BEFORE))


def test_leftovers_go_out_once_even_if_their_offsets_are_lost_afterwards(rig):
    corpus = play(rig, 1, with_state=False)
    rig.run(*AS_BEFORE)
    rig.kafka.move_offsets(rig.name, {(rig.sketched, 0): 0, (rig.sketched, 1): 0})
    assert_goes_on(rig, corpus, rig.start(*AS_BEFORE))


@pytest.mark.parametrize("version", [1, 3])
def test_a_worker_with_other_settings_does_not_upgrade_it(rig, version):
    play(rig, version, with_state=False)
    assert "runs with other settings" in rig.start(*AS_BEFORE, "--shingle", "2").failure()
    assert json.loads(rig.kafka.read(rig.metadata_topic)[-1].value)["version"] == version


def test_it_waits_and_changes_nothing_while_an_old_worker_is_in_the_group(rig):
    corpus = play(rig, 1, with_state=False)
    joined, done = threading.Event(), threading.Event()

    class OldAssignor(RangePartitionAssignor):
        name = "stream-dedup-1"

    async def be_an_old_worker():
        async with AIOKafkaConsumer(
            rig.input,
            bootstrap_servers=rig.kafka.address,
            group_id=rig.name,
            enable_auto_commit=False,
            partition_assignment_strategy=[OldAssignor],
        ) as consumer:
            joined.set()
            while not done.is_set():
                await consumer.getmany(timeout_ms=100)

    with Driver(rig.kafka.address) as other:
        thread = threading.Thread(target=lambda: other._run(be_an_old_worker()))
        thread.start()
        try:
            assert joined.wait(PATIENCE)
            worker = rig.start(*AS_BEFORE)
            worker.wait_for_log("of an earlier release: stop them all")
            assert [json.loads(r.value)["version"] for r in rig.kafka.read(rig.metadata_topic)] == [
                1
            ]
        finally:
            done.set()
            thread.join()
    assert_goes_on(rig, corpus, worker)


def test_a_request_that_the_last_release_left_unanswered_is_ignored(rig):
    corpus = play(rig, 3, with_state=True)
    last = [each for each in rig.kafka.read(rig.requests) if each.partition == 0][-1]
    request = msgspec.msgpack.decode(last.value)
    request[2] = 2**40  # its epoch, which would shut out every relay if it were admitted
    rig.kafka.produce(rig.requests, [Message(msgspec.msgpack.encode(request), partition=0)])
    assert_goes_on(rig, corpus, rig.start(*AS_BEFORE))


def test_by_default_a_near_copy_of_an_old_original_is_kept_as_unverified(rig):
    corpus = play(rig, 3, with_state=True)
    old = set(corpus.family_of)
    rig.produce(corpus.take(100))
    rig.run(*OPTIONS)
    verdicts, family = rig.verdicts(), corpus.family_of
    assert verdicts.keys() == family.keys()
    kept = {name: each for name, each in verdicts.items() if each.get("difference") == "unverified"}
    assert kept
    for name, each in kept.items():
        assert each["similar_to"] in old and family[each["similar_to"]] == family[name]
    plain = [name for name, each in verdicts.items() if each["similarity"] is None]
    assert sorted(family[name] for name in plain) == sorted(set(family.values()))
