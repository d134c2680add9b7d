"""Upsert in plain Python, one version at a time. Tests hold the engine to this.

It describes one index. With several shards, tests compare their merged answers with one index's.
"""

from dataclasses import dataclass, replace

import msgspec

from stream_dedup.dedup import reclaiming
from stream_dedup.dedup.batch import NO_POSITION, Edit, Position
from stream_dedup.dedup.rule import Rule
from stream_dedup.dedup.stored_version import RETRIED_VERSIONS
from stream_dedup.dedup.verdict import Change, Verdict
from stream_dedup.sketch.settings import SketchSettings
from stream_dedup.sketch.sketches import Sketch
from tests.specification.rule import Document, Entry, Specification


@dataclass(eq=False)
class Version(Entry):
    """A stored version. It is `deleted` once there is a later one. A delete does not `exist`."""

    id: str
    sketch: Sketch
    scope: str | None
    source: str | None
    edit: Edit
    exists: bool
    verdict: Verdict | None = None
    duplicate_in: str | None = None
    earlier_sources: tuple[str, ...] = ()


class VersionSpecification(Specification):
    """Start at `upsert`."""

    def __init__(self, settings: SketchSettings, rule: Rule) -> None:
        super().__init__(settings, rule)
        self.truncations: dict[int, Position] = {}
        self.stored = self.reclaimed = 0
        self.nothing = Sketch(settings, bytes(settings.row_bytes))

    def upsert(
        self, id: str, sketch: Sketch, scope: str | None, time: int, source: str | None, edit: Edit
    ) -> Verdict:
        self.set_time(time)
        verdict = self.judge_version(id, sketch, scope, source, edit)
        self.end_round_if_due()
        return verdict

    def judge_version(
        self, id: str, sketch: Sketch, scope: str | None, source: str | None, edit: Edit
    ) -> Verdict:
        if edit.truncates and edit.position > self.truncations.get(edit.table, NO_POSITION):
            self.truncate(edit.table, edit.position)
        exists = bool(sketch.total_weight) or None in edit.fields
        new = Version(id, sketch, scope, source, edit, exists)
        new.stamp, new.time, new.last_seen = self.clock, self.time, self.time
        previous = self.latest(id)

        # A retry gets its first verdict, and an event from before a truncation gets none.
        is_repeated = previous is not None and self.has_been_judged(new, previous)
        if is_repeated and (verdict := self.first_verdict(new)):
            return verdict
        # Once a retried version is judged again, so are all that followed it.
        if source and previous and previous.source and not (is_repeated or edit.from_log):
            new.earlier_sources = (*previous.earlier_sources, previous.source)[-RETRIED_VERSIONS:]
        if NO_POSITION < edit.position < self.truncations.get(edit.table, NO_POSITION):
            return Verdict("empty", change="changed")

        # A row whose key has changed gives up its former original, and may bring its text along.
        current = text_from = previous if previous and previous.exists else None
        moved = self.latest(edit.old_id) if edit.old_id else None
        if edit.old_id:
            self.match(Document(edit.old_id, self.nothing, scope, None))
        if edit.old_id is not None:
            text_from = moved if moved and not moved.exists and moved.edit.new_id == id else None
        is_same_text = None in edit.fields and self.has_same_fields(new, text_from)
        if is_same_text and text_from:
            new.sketch, new.edit = text_from.sketch, with_fields(edit, text_from.edit.fields)
        elif None in edit.fields:
            new.sketch = self.nothing

        original = self.newest_original(id)
        if is_same_text and not new.sketch.total_weight and original and original.scope == scope:
            self.delete_all_but(original, self.originals_of(id))
            if not self.is_replay(Document(id, sketch, scope, source), original):
                self.renew(original)
            verdict = Verdict("original", cluster=original.cluster)
        else:
            verdict = self.match(Document(id, new.sketch, scope, source))

        change = self.change(new, previous, original, is_same_text)
        if change == "unchanged" and is_repeated and edit.from_log:
            change = "changed"
        new.verdict = msgspec.structs.replace(verdict, change=change)
        new.duplicate_in = verdict.cluster if verdict.status == "duplicate" else None
        if not exists:
            new_id = (edit.new_id if current else previous.edit.new_id) if previous else None
            new.edit = Edit(table=edit.table, position=edit.position)
            if previous and new_id:
                new.sketch = previous.sketch
                new.edit.fields, new.edit.new_id = previous.edit.fields, edit.new_id or new_id
        self.store(new)
        return new.verdict

    def change(
        self, new: Version, previous: Version | None, original: Document | None, is_same_text: bool
    ) -> Change:
        """`original` stands in for a previous version that is missing, or has no fingerprint."""
        earlier = [each.sketch.fingerprint for each in [previous] if each and each.exists]
        earlier += [original.sketch.fingerprint] if original else []
        if not earlier:
            return "unchanged" if previous and not new.exists else "new"
        is_equal = new.sketch.fingerprint == next(filter(None, earlier), None)
        return "unchanged" if new.exists and (is_same_text or is_equal) else "changed"

    def has_same_fields(self, new: Version, earlier: Version | None) -> bool:
        given = {at: each for at, each in enumerate(new.edit.fields) if each is not None}
        return given.items() <= dict(enumerate(earlier.edit.fields if earlier else ())).items()

    # Retries

    def has_been_judged(self, new: Version, previous: Version) -> bool:
        if not (new.source and previous.source and new.edit.from_log):
            return bool(new.source) and new.source in (previous.source, *previous.earlier_sources)
        partition, _, offset = new.source.rpartition(":")
        latest_partition, _, latest_offset = previous.source.rpartition(":")
        return partition == latest_partition and int(offset) <= int(latest_offset)

    def first_verdict(self, new: Version) -> Verdict | None:
        """That of the id's last version from the same source, if it is the same record."""
        same = [each for each in self.versions(new.id) if each.source == new.source]
        if not same or same[-1].exists != new.exists:
            return None
        first, has_text = same[-1], new.exists and None not in new.edit.fields
        is_equal = (first.scope, first.sketch.fingerprint) == (new.scope, new.sketch.fingerprint)
        is_recent = self.time - first.time < self.window
        return first.verdict if is_recent and (is_equal or not has_text) else None

    # What is remembered

    def versions(self, id: str) -> list[Version]:
        return [each for each in self.log if isinstance(each, Version) and each.id == id]

    def latest(self, id: str) -> Version | None:
        live = [each for each in self.versions(id) if not each.deleted]
        return live[0] if live and self.time - live[0].time < self.window else None

    def store(self, version: Version) -> None:
        for each in self.versions(version.id):
            each.deleted = True
        self.log.append(version)
        self.stored += 1
        if not self.stored % reclaiming.INTERVAL:
            self.reclaim_waste()

    def forget(self, id: str) -> None:
        super().forget(id)
        for each in self.versions(id):
            each.deleted = True

    def truncate(self, table: int, position: Position) -> None:
        self.truncations[table] = position
        spared = set()
        for each in self.log:
            if isinstance(each, Version) and each.exists and not each.deleted:
                each.deleted = each.edit.table in (0, table) and each.edit.position <= position
                if not each.deleted:
                    spared.add(each.id)
        for each in self.originals:
            each.deleted |= each.is_original and each.id not in spared

    def reclaim_waste(self) -> None:
        size = len(self.log)
        waste = sum(e.deleted or (isinstance(e, Version) and not e.exists) for e in self.log)
        if size >= reclaiming.KEPT + reclaiming.STEP and waste >= reclaiming.LEAST_WASTE * size:
            self.reclaimed += reclaiming.STEP
            self.reclaim(reclaiming.STEP)

    def store_again(self, entries: list[Entry]) -> None:
        versions = [each for each in entries if isinstance(each, Version) and each.exists]
        for version in versions:  # one that has been outranked since is a duplicate now
            for each in self.log[self.log.index(version) :]:
                is_replaced = isinstance(each, Document) and each.is_replaced and not each.deleted
                if is_replaced and each.id == version.id:
                    version.duplicate_in = each.cluster
        self.log += [replace(each, stamp=self.clock, verdict=None) for each in versions]
        super().store_again(entries)
        clusters = {each.duplicate_in for each in versions}
        for each in [*self.log]:
            if isinstance(each, Document) and each.is_orphan and each.cluster in clusters:
                if not each.deleted and each.last_seen > self.cutoff:
                    self.add(replace(each), each.last_seen)
                each.deleted = True


def with_fields(edit: Edit, fields: tuple[int | None, ...]) -> Edit:
    return Edit(fields, edit.table, edit.position)
