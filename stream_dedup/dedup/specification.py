"""The rule in plain Python, with dictionaries for an index. The engine must agree with it."""

import math
from collections import defaultdict
from dataclasses import dataclass

from stream_dedup.dedup.margin import choose_margin
from stream_dedup.index.banding import choose_banding
from stream_dedup.sketch.sketches import HEADER

BUCKET_LIMIT = 16


@dataclass(eq=False)
class Entry:
    id: str
    sketch: object
    arrival: int
    number: int
    indexed: int
    seen: int


class Specification:
    def __init__(self, sketcher, rule):
        self.sketcher, self.settings, self.rule = sketcher, sketcher.settings, rule
        self.banding = choose_banding(self.settings, rule.threshold)
        self.margin = choose_margin(self.settings, rule.threshold)
        self.window = rule.window_ms or math.inf
        self.half_window = math.ceil(self.window / 2) if rule.renew and rule.window_ms else 0
        self.buckets = defaultdict(list)
        self.entries = 0
        self.clock = -math.inf
        self.crowded = 0

    def judge(self, id, sketch, scope, time):
        """Status, the original's id and the similarity."""
        self.clock = max(self.clock, time)
        if not sketch.total_weight:
            return "empty", None, None
        scored = [
            (self.score(sketch, each.sketch), each) for each in self.candidates(sketch, scope)
        ]
        close = [
            (score, each)
            for score, each in scored
            if score >= self.margin.close and self.passes_prefilter(sketch, each.sketch)
        ]
        crowd = len({each.arrival for _, each in close})
        required = self.margin.required[min(crowd, len(self.margin.required) - 1)]
        score, best = max(
            close, key=lambda pair: (pair[0], -pair[1].arrival, pair[1].number), default=(0, None)
        )
        if score < required:
            self.add(id, sketch, scope, self.entries)
            return "original", None, None
        if self.half_window and self.clock - best.indexed >= self.half_window:
            self.add(best.id, best.sketch, scope, best.arrival)
        elif self.half_window:
            best.seen = self.clock
        return "duplicate", best.id, score

    def score(self, a, b):
        estimate = math.floor((self.sketcher.similarity(a, b) or 0) * 1e4 + 0.5) / 1e4
        ratio = min(a.total_weight, b.total_weight) / max(a.total_weight, b.total_weight)
        return min(estimate, ratio) if ratio + 1e-9 < self.rule.threshold else estimate

    def candidates(self, sketch, scope):
        def live(key):
            stay = self.window + self.half_window
            return [each for each in self.buckets[scope, key] if self.clock - each.indexed < stay]

        scales = range(sketch.first_scale, sketch.first_scale + 3)
        if not self.banding.every_scale:
            heaviest = self.settings.first_scale(sketch.total_weight / self.rule.threshold)
            lightest = self.settings.first_scale(sketch.total_weight * self.rule.threshold)
            scales = [scale for scale in scales if heaviest <= scale - 1 <= lightest]
        buckets = [live(band) for band in self.bands(sketch, scales)]
        self.crowded += any(len(bucket) > BUCKET_LIMIT for bucket in buckets)
        found = {each for bucket in buckets if len(bucket) <= BUCKET_LIMIT for each in bucket}
        found.update(live(sketch.fingerprint))
        return [each for each in found if self.clock - each.seen < self.window]

    def passes_prefilter(self, sketch, original):
        scale, kept = original.first_scale + 1, min(self.settings.bits, 2)
        if not sketch.first_scale <= scale < sketch.first_scale + 3:
            return True
        count = min(self.settings.bins, 256 // kept)
        differing = self.samples(sketch, scale) ^ self.samples(original, scale)
        unequal = sum((differing >> n * self.settings.bits) % 2**kept > 0 for n in range(count))
        share = (1 - self.rule.threshold) * (1 - 0.5**kept)
        return unequal <= round(count * share + 2.33 * math.sqrt(count * share * (1 - share)))

    def add(self, id, sketch, scope, arrival):
        entry = Entry(id, sketch, arrival, self.entries, self.clock, self.clock)
        self.entries += 1
        positions = range(3) if self.banding.every_scale else [1]
        bands = self.bands(sketch, [sketch.first_scale + position for position in positions])
        for key in [sketch.fingerprint, *bands]:
            self.buckets[scope, key].append(entry)

    def bands(self, sketch, scales):
        bits = self.banding.band_samples * self.settings.bits
        for scale in scales:
            samples = self.samples(sketch, scale)
            for band in range(self.banding.bands):
                yield scale, band, (samples >> band * bits) % 2**bits

    def samples(self, sketch, scale):
        start = HEADER.size + (scale - sketch.first_scale) * self.settings.scale_bytes
        return int.from_bytes(sketch.row[start : start + self.settings.scale_bytes], "little")
