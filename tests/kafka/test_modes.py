import pytest

from tests.kafka.corpus import Corpus

pytestmark = pytest.mark.kafka


def test_every_record_comes_out_once_and_a_restarted_worker_remembers(rig):
    corpus = Corpus()
    rig.create_input(4)
    rig.produce(corpus.take(2000))
    rig.run()
    rig.produce(corpus.take(1000))
    worker = rig.run()
    corpus.check(rig.verdicts())
    assert "restoring" not in worker.log
    assert "WARNING" not in worker.log
