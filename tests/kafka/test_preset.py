"""A guard's bytes travel with the sketch, through the topics and the changelog."""

import pytest

from tests.kafka.corpus import text
from tests.kafka.driver import Message

pytestmark = pytest.mark.kafka


def notice(id, ending):
    return Message({"id": id, "text": f"{text(1)} {ending}"})


def test_a_restored_worker_still_tells_figures_apart(rig):
    rig.create_input()
    rig.produce([notice("a", "up 2.5"), notice("b", "up 5.2")])
    rig.run("--preset=news")
    rig.produce([notice("c", "up 7.1"), notice("d", "up 5.2 again")])
    rig.run("--preset=news", state="elsewhere")
    originals = {id: verdict["duplicate_of"] for id, verdict in rig.verdicts().items()}
    assert originals == {"a": None, "b": None, "c": None, "d": "b"}
