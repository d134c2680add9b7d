"""A failure after each step of the commit order, under load."""

import signal

import pytest

from tests.kafka.corpus import Corpus
from tests.kafka.driver import PATIENCE
from tests.kafka.load import flowing

pytestmark = pytest.mark.kafka

EVERY_STEP = [f"shard:{step}" for step in range(1, 8)] + [f"relay:{step}" for step in range(1, 9)]
EVERY_STEP.insert(-1, "relay:seal")


def test_a_crash_after_each_step(rig):
    corpus = Corpus()
    rig.create_input(2)
    rig.properties.write_text("session.timeout.ms=1500\n")
    with flowing(rig, corpus):
        for point in EVERY_STEP:
            worker = rig.start(launcher=["tests.kafka.failing", "kill", point])
            assert worker.process.wait(PATIENCE) == -signal.SIGKILL
            assert f"failing after {point}" in worker.log
    rig.run()
    corpus.check(rig.verdicts())


def test_an_error_after_each_step(rig):
    corpus = Corpus()
    rig.create_input(2)
    with flowing(rig, corpus):
        worker = rig.start(launcher=["tests.kafka.failing", "raise", ",".join(EVERY_STEP)])
        worker.wait_for_log("failing after", times=len(EVERY_STEP))
    rig.settle(worker)
    corpus.check(rig.verdicts())
    assert worker.metric("transaction_retries_total") >= len(EVERY_STEP)


def test_what_was_read_ahead_of_an_error_is_read_again(rig):
    corpus, steps = Corpus(), ["relay:read", "relay:4", "relay:5", "relay:6", "relay:7", "relay:8"]
    rig.create_input(2)
    rig.produce(corpus.take(5000))
    worker = rig.start(launcher=["tests.kafka.failing", "raise", ",".join(steps)])
    worker.wait_for_log("failing after", times=len(steps))
    rig.settle(worker)
    corpus.check(rig.verdicts())
    worker.stop()


def test_a_batch_that_the_broker_refuses_goes_in_pieces(rig):
    """The worker has not seen the lower limit yet, so its batches are too large."""
    rig.create_input()
    rig.properties.write_text("session.timeout.ms=1500\nmetadata.max.age.ms=600000\n")
    worker = rig.start().wait_until_ready()
    rig.kafka.configure(rig.output, {"max.message.bytes": "2000"})
    corpus = Corpus()
    rig.produce(corpus.take(200))
    rig.settle(worker)
    corpus.check(rig.verdicts())
    assert list(rig.verdicts()) == list(corpus.family_of)
