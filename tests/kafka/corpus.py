"""Generated documents whose verdicts are known, whatever the order they are read in."""

import random
from collections import defaultdict

from tests.kafka.driver import Message

SITES = 8


def text(seed, words=60):
    generator = random.Random(seed)
    return " ".join(f"w{generator.randrange(10**6)}" for _ in range(words))


def document(name, seed, **fields):
    return {"id": name, "text": text(seed), **fields}


class Corpus:
    """Families of near-copies. Exactly one of each must come out as the original."""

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
        value = {"id": name, "site": f"s{family % SITES}", "text": f"{text(family, 100)} {name}"}
        return Message(value, key=name.encode())

    def check(self, verdicts):
        """Nothing is lost, invented or forgotten, and nothing is a duplicate of its own replay."""
        assert not verdicts.keys() ^ self.family_of.keys(), verdicts.keys() ^ self.family_of.keys()
        originals = defaultdict(list)
        for name, verdict in verdicts.items():
            if verdict["status"] == "original":
                originals[self.family_of[name]].append(name)
        for name, verdict in verdicts.items():
            assert originals[self.family_of[name]] == [verdict["duplicate_of"] or name], name
