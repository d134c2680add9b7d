"""A guard's bytes travel with the sketch, through the topics and the changelog."""

import pytest

from tests.kafka.corpus import text
from tests.kafka.driver import Message
from tests.kafka.recording import OPTIONS, play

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


def test_a_restored_worker_still_tells_headings_apart(rig):
    def product(id, name, menu):
        return Message({"id": id, "html": f"<nav>{menu}</nav><h1>{name}</h1><p>{text(1)}</p>"})

    rig.create_input()
    rig.produce([product("a", "Red dress", "Home"), product("b", "Blue dress", "Home")])
    rig.run("--html-field=html", "--jobs=1")
    rig.produce([product("c", "Green dress", "Home"), product("d", "Blue dress", "Sale")])
    rig.run("--html-field=html", "--jobs=2", state="elsewhere")
    originals = {id: verdict["duplicate_of"] for id, verdict in rig.verdicts().items()}
    assert originals == {"a": None, "b": None, "c": None, "d": "b"}


def test_a_pipeline_of_an_earlier_release_keeps_its_page_method(rig):
    corpus = play(rig, 2, with_state=False)
    rig.produce(corpus.take(50))
    # The earlier default. Today's would keep near-copies of the stored originals, as unverified.
    worker = rig.start(*OPTIONS, "--html-field=text", "--jobs=1", "--require=page-heading")
    rig.settle(worker)
    corpus.check(rig.verdicts())
