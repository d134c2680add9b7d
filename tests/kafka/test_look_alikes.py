"""What the worker writes and counts for an original that a guard has kept."""

import pytest

from tests.kafka.rig import header
from tests.kafka.test_modes import validate
from tests.look_alikes import FIRST, SECOND, assert_kept

pytestmark = pytest.mark.kafka


@pytest.mark.parametrize("options", [(), ("--upsert", "--shards", "2", "--scope-field", "site")])
def test_the_value_the_headers_and_the_metrics_name_the_difference(rig, options):
    rig.create_input()
    rig.produce(
        [{"id": id, "text": text, "site": "s"} for id, text in (("a", FIRST), ("b", SECOND))]
    )
    worker = rig.start(*options).wait_until_ready()
    rig.settle(worker)
    assert_kept(kept := rig.verdicts()["b"], "a")
    validate(rig.events(), "tagged-event")
    names = "status", "similar-to", "difference", "similarity"
    found = [header(rig.records()[1], f"dedup-{name}") for name in names]
    assert found == ["original", "a", "numbers", str(kept["similarity"])]
    worker.wait_for(lambda: worker.metric("look_alikes_total", difference="numbers") == 1)


def test_it_is_delivered_even_if_the_other_id_does_not_fit(rig):
    rig.create_input()
    rig.kafka.create(rig.output, 1, {"max.message.bytes": 10_000})
    rig.produce([{"id": "a" * 6000, "text": FIRST}, {"id": "b", "text": SECOND}])
    rig.run()
    kept = rig.verdicts()["b"]
    assert (kept["status"], kept["similarity"], "similar_to" in kept) == ("original", None, False)
