"""examples/opensearch.py with a real OpenSearch, broker and worker: make test-opensearch."""

import subprocess
import sys
from urllib.request import Request, urlopen

import pytest

from examples import opensearch as recipe
from tests.kafka.conftest import kafka, rig  # noqa: F401
from tests.kafka.corpus import text
from tests.kafka.driver import Message, unique, wait_for
from tests.opensearch.node import opensearch

STORY, OTHER = f"comet {text(1, 200)}", f"comet {text(2, 300)}"
LONG_ID = "https://example.org/?q=" + "x" * 600


@pytest.fixture(scope="module")
def node():
    with opensearch() as url:
        yield url


@pytest.fixture
def index(node):
    return recipe.Index(f"{node}/{unique('pages').lower()}")


def results(index):
    index.send("POST", "/_refresh")
    return index.search("comet")


def stored(index):
    index.send("POST", "/_refresh")
    return index.send("GET", "/_count")["count"]


def event(status, cluster):
    return {"status": status, "cluster": cluster}


def test_an_index_that_exists_already_gets_the_mapping(node):
    url = f"{node}/{unique('pages').lower()}"
    urlopen(Request(url, method="PUT")).close()
    index = recipe.Index(url)
    index.put("a", STORY)
    assert results(index) == [("a", [])]


def test_pages_without_a_cluster_stand_alone(index):
    for id in "a", "b", "empty", "void":
        index.put(id, STORY)
    index.apply({"empty": event("empty", None), "void": event("empty", None)})
    assert sorted(results(index)) == [("a", []), ("b", []), ("empty", []), ("void", [])]


@pytest.mark.parametrize("order", ["ffii", "fifi", "fiif", "iffi", "ifif", "iiff"])
def test_a_page_that_is_deleted_and_put_again_keeps_its_cluster_in_any_order(index, order):
    index.put("a", STORY)
    index.put("b", STORY)
    index.apply({"a": event("original", "1"), "b": event("duplicate", "1")})
    steps = {
        "f": [
            lambda: index.apply({"b": None}),
            lambda: index.apply({"b": event("duplicate", "1")}),
        ],
        "i": [lambda: index.delete("b"), lambda: index.put("b", STORY)],
    }
    for writer in order:
        steps[writer].pop(0)()
    assert results(index) == [("a", ["b"])]


def test_a_repeated_delete_leaves_nothing(index):
    index.put("a", STORY)
    for _ in range(2):
        index.delete("a")
        index.apply({"a": None, "never seen": None})
    assert stored(index) == 0


@pytest.mark.kafka
def test_behind_a_worker(index, rig):  # noqa: F811
    def publish(id, text):
        rig.produce([Message(text and {"id": id, "text": text}, id.encode())])

    def expect(*expected):
        def is_met():
            assert follower.poll() is None
            return results(index) == list(expected)

        wait_for(is_met, expected)

    pages = {"story": f"{STORY} share this story", "print": STORY, LONG_ID: f"{STORY} share"}
    rig.create_input()
    rig.start("--mode", "feed", "--upsert").wait_until_ready()
    command = [sys.executable, recipe.__file__, index.url, rig.kafka.address, rig.output]
    with subprocess.Popen(command) as follower:
        try:
            # The events come before their documents.
            for count, (id, page) in enumerate(pages.items(), 1):
                publish(id, page)
                wait_for(lambda count=count: stored(index) == count, "an event")
            assert results(index) == []
            for id, page in pages.items():
                index.put(id, page)
            # A document comes before its event. The original is shown, though a copy ranks higher.
            index.put("other", f"{OTHER} {text(3, 10)}")
            assert results(index) == [("story", ["print", LONG_ID]), ("other", [])]
            assert index.copies("print") == [LONG_ID, "story"]

            index.put("print", f"{STORY} page one of one")
            assert results(index) == [("story", [LONG_ID, "print"]), ("other", [])]

            # The original is deleted. Its copies stay together, and a later one joins them.
            index.delete("story")
            publish("story", None)
            wait_for(lambda: stored(index) == 3, "the tombstone")
            assert results(index) == [(LONG_ID, ["print"]), ("other", [])]
            index.put("late", STORY)
            publish("late", STORY)
            expect(("late", [LONG_ID, "print"]), ("other", []))

            # A page moves to the cluster of its new text.
            publish("other", f"{OTHER} {text(3, 10)}")
            wait_for(lambda: index.send("GET", "/_count?q=status:original")["count"] == 2, "other")
            index.put("print", OTHER)
            publish("print", OTHER)
            expect(("late", [LONG_ID]), ("other", ["print"]))
        finally:
            follower.kill()
