"""Generated documents whose verdicts are known, whatever the order they are read in."""

import json
import random
from collections import defaultdict
from itertools import chain

from stream_dedup import Sketcher
from stream_dedup.dedup.batch import Batch, prepare
from tests.kafka.driver import Message

SITES = 8
_SKETCHER = Sketcher()
_LETTERS = str.maketrans("0123456789", "bcfghjklmp")  # a copy with another number would be kept


def text(seed, words=60):
    generator = random.Random(seed)
    return " ".join(f"w{generator.randrange(10**6)}" for _ in range(words))


def document(name, seed, **fields):
    return {"id": name, "text": text(seed), **fields}


def _route(document):
    return prepare(Batch([""], documents=[document]), _SKETCHER, is_routed=True).routes[0]


class Corpus:
    """Families of near-copies. Exactly one of each must come out as the original.

    A family's members have one route, so that holds with shards by content too.
    """

    def __init__(self, seed=0):
        self._random = random.Random(seed)
        self._families = 0
        self.family_of = {}

    def take(self, count):
        return [self._next() for _ in range(count)]

    def _next(self):
        if self._families and self._random.random() < 0.3:
            family = self._random.randrange(self._families)
        else:
            family, self._families = self._families, self._families + 1
        name = f"d{len(self.family_of)}"
        self.family_of[name] = family
        copy = f"{text(family, 100)} {name.translate(_LETTERS)}"
        while _route(copy) != _route(text(family, 100)):  # a miss would make a second original
            copy += "x"
        value = {"id": name, "site": f"s{family % SITES}", "text": copy}
        return Message(value, key=name.encode())

    def check_events(self, events):
        verdicts = {event["id"]: event["dedup"] for event in events}
        assert len(verdicts) == len(events), "a record came out twice"
        self.check(verdicts)

    def check_filtered(self, *topics):
        """As `check`, of the records of the output and the dropped topic together."""
        verdicts = {}
        for record in chain(*topics):
            id, headers = json.loads(record.value)["id"], dict(record.headers)
            assert id not in verdicts, f"{id} came out twice"
            original = headers.get("dedup-duplicate-of", b"").decode()
            verdicts[id] = {"status": headers["dedup-status"].decode(), "duplicate_of": original}
        self.check(verdicts)

    def check(self, verdicts):
        """Nothing is lost, invented or forgotten, and nothing is a duplicate of its own replay."""
        assert not verdicts.keys() ^ self.family_of.keys(), verdicts.keys() ^ self.family_of.keys()
        originals = defaultdict(list)
        for name, verdict in verdicts.items():
            if verdict["status"] == "original":
                originals[self.family_of[name]].append(name)
        for name, verdict in verdicts.items():
            assert originals[self.family_of[name]] == [verdict["duplicate_of"] or name], name


class VersionedCorpus(Corpus):
    """Adds rows that are sent again, rewritten, moved to another site and deleted, for --upsert."""

    def __init__(self, seed=0, rows=2000):
        super().__init__(seed)
        self._rows, self._latest = rows, {}
        self.versions = defaultdict(list)
        """For each row, the change of each version, or None for a delete."""

    def _next(self):
        if self._random.random() < 0.6:
            return super()._next()
        name, dice = f"row{self._random.randrange(self._rows)}", self._random.random()
        serial, before = len(self.versions[name]), self._latest.pop(name, None)
        if before and dice < 0.1:
            content, expected = {"site": before["site"], "text": ""}, None
        elif before and dice < 0.4:
            content, expected = before, "unchanged"
        else:
            content = {
                "site": f"s{self._random.randrange(SITES)}",
                "text": text(f"{name}-{serial}"),
            }
            expected = "changed" if before else "new"
        if content["text"]:
            self._latest[name] = content
        self.versions[name].append(expected)
        return Message({"id": name, "serial": serial, **content}, key=name.encode())

    def check_events(self, events):
        """Each version of a row came out once and in order, with the right status and change."""
        found = defaultdict(list)
        for event in events:
            if "serial" in event:
                found[event["id"]].append(event)
        for name, expected in self.versions.items():
            assert [event["serial"] for event in found[name]] == list(range(len(expected))), name
            for event, change in zip(found[name], expected, strict=True):
                assert event["dedup"]["status"] == ("original" if change else "empty"), event
                assert not change or event["dedup"]["change"] == change, event
        super().check_events([event for event in events if "serial" not in event])
