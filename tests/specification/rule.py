"""The rule in plain Python, with dictionaries for an index. Tests hold the engine to this.

The first seen wins. A document is a duplicate of the most similar original in its scope and window,
if the estimate reaches the threshold and no guard objects. Otherwise it becomes an original, as it
also does if it has the higher rank, or is forced. Every refinement of that is below; start at
`Specification.judge`. A cluster is spelled out here, where the engine hashes it.
What upsert adds around this rule is in versions.py.
"""

import math
import struct
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace

from stream_dedup.dedup import reclaiming
from stream_dedup.dedup.rule import Margin, Rule, choose_margin
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.index.sizing import choose_banding, choose_prefilter
from stream_dedup.sketch.parts import Difference, Part
from stream_dedup.sketch.settings import SketchSettings
from stream_dedup.sketch.sketches import HEADER, Sketch
from tests.specification import sketch as sketching
from tests.specification.facts import Facts
from tests.specification.guards import row_difference
from tests.specification.heading import HEADING

BUCKET_DEPTH = 17
FEWEST_BANDS_FOR_HEADING = 8


@dataclass(eq=False, kw_only=True)
class Entry:
    """What the index stores."""

    stamp: float = 0
    """The greatest time that had been seen when it was indexed."""
    time: float = 0
    last_seen: float = 0
    """Its own time, or that of the match that last renewed it."""
    deleted: bool = False


@dataclass(eq=False)
class Document(Entry):
    """A document, and once it has been indexed, an original."""

    id: str
    sketch: Sketch
    scope: str | None
    source: str | None
    number: int = 0
    first_number: int = 0
    """Renewal may index an original again. It then has a new number, and keeps this one."""
    cluster: str = ""
    is_orphan: bool = False
    """An orphan is the sketch of an original that has been replaced or deleted, without its id."""
    is_replaced: bool = False
    """The next original has outranked it. It is kept so that a retry of either is recognised."""

    @property
    def rank(self) -> float:
        stored = self.sketch.parts.get(Part.RANK)
        return struct.unpack("<d", stored)[0] if stored else -math.inf

    @property
    def is_original(self) -> bool:
        return not (self.is_orphan or self.is_replaced)


class Specification:
    def __init__(self, settings: SketchSettings, rule: Rule) -> None:
        self.settings, self.rule = settings, rule
        self.banding = choose_banding(self.settings, rule.search_threshold)
        self.prefilter = choose_prefilter(self.settings, rule.search_threshold)
        self.margin = choose_margin(self.settings, rule.threshold)
        self.contained_margin = choose_margin(self.settings, rule.search_threshold)
        self.window = rule.window_ms or math.inf
        self.originals: list[Document] = []
        self.buckets: dict[Hashable, list[Document]] = defaultdict(list)
        self.log: list[Entry] = []
        """The entries that have not been reclaimed, in the order in which they were stored."""
        self.time = self.clock = self.started = self.cutoff = self.proposed = -math.inf
        self.round: list[float] = []
        self.crowded = 0

    def judge(
        self, id: str, sketch: Sketch, scope: str | None, time: int, source: str | None = None
    ) -> Verdict:
        """`time` is not ahead of the wall clock, which would replace it in stamps and rounds."""
        self.set_time(time)
        verdict = self.match(Document(id, sketch, scope, source))
        self.end_round_if_due()
        return verdict

    def match(self, document: Document) -> Verdict:
        sketch, scope = document.sketch, document.scope
        self.round += [self.time] if sketch.total_weight else []

        # With upsert, a new version that is like the old one stands in its place.
        if self.rule.upsert and (own := self.keep_own_version(document)):
            if not self.is_replay(document, own):
                self.renew(own)
            return Verdict("original", cluster=own.cluster)
        if not sketch.total_weight:
            return Verdict("empty")

        similarities = {
            original: self.similarity(document, original)
            for original in self.candidates(document)
            if self.may_match(document, original) and self.passes_prefilter(sketch, original.sketch)
        }
        refused = {o: similarities.pop(o) for o in [*similarities] if self.difference(document, o)}
        orphans = {o: similarities.pop(o) for o in [*similarities] if o.is_orphan}
        outranked = {o: similarities.pop(o) for o in [*similarities] if o.is_replaced}
        retried = similarities | ({} if self.rule.by_id or self.rule.upsert else outranked)
        replayed = {o: each for o, each in retried.items() if self.is_replay(document, o)}
        replayed |= {o: similarities.pop(o) for o in [*similarities] if self.is_own(document, o)}
        if own := self.best(
            {o: each for o, each in replayed.items() if each >= self.rule.threshold}
        ):
            for o, each in outranked.items():
                if o.number + 1 == own.first_number:
                    return Verdict(
                        "original", None, _four_decimals(each), own.cluster, replaces=o.id
                    )
            older = {o: each for o, each in refused.items() if o.first_number < own.first_number}
            return self.kept(document, own.cluster, older)
        if Part.FORCED in sketch.parts:
            similarities, orphans = {}, {}

        scores = {o: self.containment_score(document, o, each) for o, each in similarities.items()}
        similar = self.best_match(similarities, self.margin)
        if match := similar or self.best_match(scores, self.contained_margin):
            a, b, similarity = sketch.total_weight, match.sketch.total_weight, similarities[match]
            share = min(1.0, _four_decimals(similarity * (a + b) / (1 + similarity) / a))
            similarity = _four_decimals(similarity)
            if document.rank > match.rank:
                self.add(replace(match, is_replaced=True), match.last_seen)
                for each in similarities:
                    each.deleted |= each.first_number == match.first_number
                self.add_original(document, match.cluster)
                return Verdict("original", None, similarity, match.cluster, replaces=match.id)
            self.renew(match)
            return Verdict(
                "duplicate", match.id, similarity, match.cluster, None if similar else share
            )

        # A cluster outlives its original: the next copy inherits it from the orphan.
        cluster = f"{sketch.fingerprint:x} in {scope} among {sketch.parts.get(Part.SURROUNDINGS)!r}"
        if 1 in (refused | outranked).values():  # that one has this cluster
            cluster += f" with {sketch.parts.get(Part.FACTS)!r}"
        if orphan := self.best_match(orphans, self.margin):
            cluster, orphan.deleted = orphan.cluster, self.rule.upsert
        self.add_original(document, cluster)
        return self.kept(document, cluster, refused)

    def kept(self, document: Document, cluster: str, refused: dict[Document, float]) -> Verdict:
        """An original's verdict, which names the best match that a guard has refused, if any."""
        would_match = {
            o: each
            for o, each in refused.items()
            if o.is_original and not self.is_own(document, o)
            if each >= self.rule.threshold
            or self.containment_score(document, o, each) >= self.rule.search_threshold
        }
        if not (other := self.best(would_match)):
            return Verdict("original", cluster=cluster)
        similarity, difference = _four_decimals(refused[other]), self.difference(document, other)
        return Verdict("original", None, similarity, cluster, None, other.id, difference)

    def forget(self, id: str) -> None:
        for original in self.originals:
            original.deleted |= original.id == id and not original.is_orphan

    def keep_own_version(self, document: Document) -> Document | None:
        """The original with the document's id that it matches, if any. Its others are deleted."""
        versions = self.originals_of(document.id)
        scores = {
            o: self.similarity(document, o)
            for o in versions
            if self.may_match(document, o) and not self.difference(document, o)
            if o.rank == document.rank
        }
        own = self.best({o: score for o, score in scores.items() if score >= self.rule.threshold})
        if not own and (newest := self.newest_original(document.id)):
            self.add(replace(newest, id="", source=None, is_orphan=True), newest.last_seen)
        self.delete_all_but(own, versions)
        return own

    def delete_all_but(self, own: Document | None, versions: list[Document]) -> None:
        for version in versions:
            version.deleted = not own or version.first_number != own.first_number

    def originals_of(self, id: str) -> list[Document]:
        return [o for o in self.originals if o.id == id and o.is_original and not o.deleted]

    def newest_original(self, id: str) -> Document | None:
        return next(filter(self.is_in_window, reversed(self.originals_of(id))), None)

    def is_replay(self, document: Document, original: Document) -> bool:
        has_same_source = document.source is not None and document.source == original.source
        return has_same_source and document.id == original.id

    def is_own(self, document: Document, original: Document) -> bool:
        return self.rule.by_id and document.id == original.id

    # Which originals are looked at

    def candidates(self, document: Document) -> set[Document]:
        """The originals that share the document's fingerprint, or a band whose bucket is not full.

        A full bucket is like a stop word: pages of one template agree on it, and differ elsewhere.
        With the guard on facts its newest is still compared, so that a look-alike is named.
        """
        sketch, scope = document.sketch, document.scope
        keys = [*self.bands_to_search(sketch), *self.heading_keys(sketch)]
        buckets = [self.bucket((scope, key)) for key in keys]
        self.crowded += any(len(bucket) == BUCKET_DEPTH for bucket in buckets)
        buckets += [self.bucket((scope, key)) for key in self.particulars(sketch)]
        found = {each for bucket in buckets if len(bucket) < BUCKET_DEPTH for each in bucket}
        if Part.FACTS in sketch.parts:
            found.update(bucket[-1] for bucket in buckets if bucket)
        return found.union(self.bucket((scope, sketch.fingerprint)))

    def bucket(self, key: Hashable) -> list[Document]:
        """The live originals among the newest few with this key. That bounds a document's cost."""
        newest = self.buckets[key][-BUCKET_DEPTH:]
        return [each for each in newest if self.is_in_index(each) and not each.deleted]

    def is_in_index(self, original: Document) -> bool:
        """In input that is in order, what is out of the window takes no place in a bucket."""
        age = self.window + self.rule.reindex_after
        is_in_order = self.time >= self.clock >= self.started + age
        return not is_in_order or self.clock - original.stamp < age

    def is_in_window(self, original: Document) -> bool:
        first, last = sorted([original.time, original.last_seen])
        return first - self.window < self.time < last + self.window

    def may_match(self, document: Document, original: Document) -> bool:
        return self.is_in_window(original) and original.scope == document.scope

    def passes_prefilter(self, sketch: Sketch, original: Sketch) -> bool:
        """A rough comparison of one scale, for which the index need not read the original."""
        scale, test = self.middle_scale(original), self.prefilter
        if scale not in self.scales(sketch):
            return True
        differing = self.samples(sketch, scale) ^ self.samples(original, scale)
        low_bits = (
            (differing >> n * self.settings.bits) % 2**test.bits for n in range(test.samples)
        )
        return sum(map(bool, low_bits)) <= test.most_unequal

    # Which of them is a match

    def similarity(self, document: Document, original: Document) -> float:
        """The estimate, rounded first so that what is reported is what was judged.

        Whatever the samples say, similarity is at most the ratio of the two weights. It is -1 if
        the sketches give no estimate.
        """
        a, b = document.sketch, original.sketch
        estimate = _four_decimals(sketching.estimate(self.settings, a.row, b.row))
        ratio = min(a.total_weight, b.total_weight) / max(a.total_weight, b.total_weight)
        return min(estimate, ratio) if ratio + 1e-9 < self.rule.threshold else estimate

    def difference(self, document: Document, original: Document) -> Difference | None:
        earlier, later = original.sketch.row, document.sketch.row
        return row_difference(self.settings, earlier, later, self.rule.threshold, self.rule.guard)

    def containment_score(self, document: Document, original: Document, similarity: float) -> float:
        """The similarity, shifted to be at the search threshold when just enough is contained."""
        a, b = document.sketch.total_weight, original.sketch.total_weight
        lowest = self.rule.search_threshold
        if not (self.rule.contained and lowest * b <= a <= b):
            return -1
        inside = self.rule.contained * a
        return similarity - inside / (a + b - inside) + lowest + 1e-9

    def best_match(self, scores: dict[Document, float], margin: Margin) -> Document | None:
        close = {original.first_number for original, s in scores.items() if s >= margin.close}
        required = margin.required[min(len(close), len(margin.required) - 1)]
        return self.best(
            {original: score for original, score in scores.items() if score >= required}
        )

    def best(self, scores: dict[Document, float]) -> Document | None:
        """On a tie the older original wins. Of one that was indexed twice, the nearer in time."""

        def rank(o: Document) -> tuple[float, ...]:
            return scores[o], -o.first_number, -abs(o.time - self.time), o.number

        return max(scores, key=rank, default=None)

    # What is remembered

    def renew(self, original: Document) -> None:
        if not self.rule.reindex_after:
            return
        time, own, seen = self.time, original.time, original.last_seen
        if abs(time - own) >= self.rule.reindex_after:
            self.add(replace(original), time)
        elif time > max(seen, own) or time < seen <= own:  # backwards only if never forwards
            original.last_seen = time

    def add_original(self, document: Document, cluster: str) -> None:
        self.add(replace(document, first_number=len(self.originals), cluster=cluster), self.time)

    def add(self, original: Document, time: float) -> None:
        original.number = len(self.originals)
        original.stamp, original.time, original.last_seen = self.clock, time, time
        self.originals.append(original)
        self.log.append(original)
        sketch = original.sketch
        scales = self.scales(sketch) if self.banding.every_scale else [self.middle_scale(sketch)]
        keys, heading = [sketch.fingerprint, *self.bands(sketch, scales)], self.heading_keys(sketch)
        for key in keys[: len(keys) - len(heading)] + heading + self.particulars(sketch):
            self.buckets[original.scope, key].append(original)

    # What is reclaimed

    def set_time(self, time: int) -> None:
        self.started = time if self.clock == -math.inf else self.started
        self.time, self.clock = time, max(self.clock, time)

    def end_round_if_due(self) -> None:
        if len(self.round) < reclaiming.ROUND:
            return
        is_confirmed = 10 * sum(time < self.proposed for time in self.round) < len(self.round)
        self.cutoff = self.proposed - self.window if is_confirmed else -math.inf
        self.proposed, self.round = min(self.round[-reclaiming.PROPOSERS :]), []
        oldest = self.cutoff - self.rule.reindex_after
        self.drop(sum(each.stamp <= oldest for each in self.log))
        size, samples = len(self.log), reclaiming.SAMPLES
        places = [size * at // samples for at in range(samples)] if size >= samples else []
        expired = [at for at in places if self.log[at].time <= oldest]
        if len(expired) >= reclaiming.LEAST_WASTE * samples:
            self.reclaim(min(expired[-1] + 1, 4 * reclaiming.ROUND))

    def reclaim(self, count: int) -> None:
        """Drops the oldest entries, after storing again those that are still needed."""
        self.store_again(
            [e for e in self.log[:count] if not e.deleted and e.last_seen > self.cutoff]
        )
        self.drop(count)

    def store_again(self, entries: list[Entry]) -> None:
        for each in entries:
            if isinstance(each, Document) and each.is_original:
                self.add(replace(each), each.last_seen)

    def drop(self, count: int) -> None:
        for each in self.log[:count]:
            each.deleted = True
        del self.log[:count]

    # Bands

    def bands_to_search(self, sketch: Sketch) -> Iterator[Hashable]:
        """Those of the scales that can be the middle one of a match, whose weight must be close."""
        if self.banding.every_scale:
            return self.bands(sketch, self.scales(sketch))
        weight, ratio = sketch.total_weight, self.rule.search_threshold
        first, last = map(self.settings.first_scale, (weight / ratio, weight * ratio))
        half = self.settings.scales // 2
        return self.bands(sketch, [s for s in self.scales(sketch) if first <= s - half <= last])

    def heading_keys(self, sketch: Sketch) -> list[Hashable]:
        """A heading finds what full buckets hide. It takes the place of an original's last band."""
        guard = sketch.parts.get(Part.HEADING, bytes(HEADING.size))
        _, digest, first_word, *_ = HEADING.unpack(guard)
        is_key = first_word and self.banding.bands >= FEWEST_BANDS_FOR_HEADING
        return [("heading", digest)] if is_key else []

    def particulars(self, sketch: Sketch) -> list[Hashable]:
        """So do a text's numbers and names, in which the notices of one template differ."""
        if not (stored := sketch.parts.get(Part.FACTS)):
            return []
        facts = Facts.from_bytes(stored)
        return [("facts", facts.number_sum, facts.name_order, sketch.parts.get(Part.SURROUNDINGS))]

    def bands(self, sketch: Sketch, scales: Iterable[int]) -> Iterator[Hashable]:
        bits = self.banding.band_samples * self.settings.bits
        for scale in scales:
            samples = self.samples(sketch, scale)
            for band in range(self.banding.bands):
                yield scale, band, (samples >> band * bits) % 2**bits

    def scales(self, sketch: Sketch) -> range:
        return range(sketch.first_scale, sketch.first_scale + self.settings.scales)

    def middle_scale(self, sketch: Sketch) -> int:
        return sketch.first_scale + self.settings.scales // 2

    def samples(self, sketch: Sketch, scale: int) -> int:
        start = HEADER.size + (scale - sketch.first_scale) * self.settings.scale_bytes
        return int.from_bytes(sketch.row[start : start + self.settings.scale_bytes], "little")


def _four_decimals(value: float) -> float:
    return math.floor(value * 1e4 + 0.5) / 1e4
