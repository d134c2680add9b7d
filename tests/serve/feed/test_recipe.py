"""The recipe for SQLite, and `serve`, behind a real worker in feed mode."""

import asyncio

import pytest

from examples import sqlite_search as recipe
from tests.kafka.corpus import text
from tests.kafka.driver import PATIENCE, Message
from tests.serve.feed.replica import tombstone

pytestmark = pytest.mark.kafka

# A shorter page ranks higher, so the best of the first story is a copy.
PAGES = {
    "https://a.example/1": f"comet {text(1, 200)} read more",
    "https://b.example/1": f"comet {text(1, 200)}",
    "https://c.example/1": f"comet {text(1, 200)} read more and share this story",
    "https://a.example/2": f"comet {text(2, 300)}",
}
A1, B1, C1, A2 = PAGES
NOT_IN_THE_FEED = {"new": f"comet {text(3, 400)}", "newer": f"comet {text(4, 500)}"}


def test_both_ways_show_the_best_of_each_cluster(rig, feed):
    db = recipe.open_index(":memory:")

    def publish(pages):
        db.executemany("DELETE FROM pages WHERE id = ?", zip(pages))
        db.executemany("INSERT INTO pages VALUES (?, ?)", pages.items())
        rig.produce([{"id": id, "text": text} for id, text in pages.items()])

    async def follow_until(expected):
        following = asyncio.create_task(recipe.follow_feed(db, rig.kafka.address, rig.output))
        async with asyncio.timeout(PATIENCE):
            while recipe.search(db, "comet") != expected:
                assert not following.done(), following.exception()
                await asyncio.sleep(0.05)
        following.cancel()
        await asyncio.wait([following])

    def expect(*best):
        expected = [*best, *NOT_IN_THE_FEED]
        hits = [id for [id] in db.execute("SELECT id FROM pages('comet') ORDER BY rank")]
        replica.wait_for(lambda: replica.collapse(*hits)["kept"] == expected, expected)
        asyncio.run(follow_until(expected))

    rig.create_input()
    db.executemany("INSERT INTO pages VALUES (?, ?)", NOT_IN_THE_FEED.items())
    publish(PAGES)
    assert len(recipe.search(db, "comet")) == 6
    rig.start("--mode", "feed")
    replica = feed.start("--feed", rig.output).wait_until_ready()
    expect(B1, A2)

    publish({B1: f"comet {text(2, 300)} updated"})
    rig.produce([tombstone(C1)])  # still a hit, but no longer known to be a copy
    expect(A1, C1, A2)


def test_a_page_that_is_produced_twice_is_no_duplicate_of_itself(rig, feed):
    rig.create_input()
    rig.produce([Message({"id": id, "text": PAGES[A1]}, b"one partition") for id in "aab"])
    rig.start("--mode", "feed")
    replica = feed.start("--feed", rig.output).wait_until_ready()
    assert replica.wait_for_document("b")["duplicate_of"] == "a"
    assert replica.wait_for_document("a")["status"] == "original"
