"""The rule under upsert: what a version changes, and which verdict it gets.

A batch goes through three stages. `_plan` looks up each id's previous version and decides which
sketch to judge. The compiled matcher judges those. `_conclude` then completes each verdict, and
the entry that stores the version. tests/specification/versions.py states the same, one version at a
time.

Without upsert, `serve` stores versions too, for their verdicts alone.
"""

from collections.abc import Callable, Sequence

import msgspec
from xxhash import xxh32_intdigest

from stream_dedup.dedup import reclaiming
from stream_dedup.dedup.batch import NO_POSITION, Batch, Edit
from stream_dedup.dedup.matching import Matching, Step, hashes
from stream_dedup.dedup.rule import Rule
from stream_dedup.dedup.stored_version import RETRIED_VERSIONS, Details, Version, read_version
from stream_dedup.dedup.verdict import Change, Verdict
from stream_dedup.index._native import NOTHING_EXPIRED, VERSION_PREFIX, Action, Kind
from stream_dedup.index.index import Index, Update
from stream_dedup.sketch.parts import Part, join_parts, split_parts
from stream_dedup.sketch.sketches import join_rows, split_rows

_ORDINARY = Edit()
_UNJUDGED = Verdict("empty")
_OUTDATED = Verdict("empty", change="changed")
_OWN_PARTS = Part.RANK, Part.FORCED  # of a record, where the others are of its text
_FINGERPRINT, _WEIGHT, _ZEROS = slice(0, 8), slice(8, 16), bytes(8)  # of a sketch's row


class _Arrival(msgspec.Struct, gc=False):
    """A version as it comes. One that was seen at or before `cutoff` is no longer its previous."""

    id: str
    sketch: bytes
    scope: int
    source: bytes
    edit: Edit
    time: int
    cutoff: int

    @property
    def is_delete(self) -> bool:
        has_text = self.sketch[_WEIGHT] != _ZEROS or None in self.edit.fields
        return not (has_text or self.edit.elsewhere)


class _Plan(msgspec.Struct, gc=False):
    """What to do for one arrival. Without `version`, nothing is stored."""

    id: str
    action: Action
    sketch: bytes
    version: Version | None = None
    replaces: Version | None = None
    previous: Version | None = None
    """The same as `replaces`, unless that has left the window."""
    is_same_text: bool = False
    is_repeated: bool = False
    """It has been judged before, and the verdict is no longer known."""
    verdict: Verdict | Version | None = None
    """If it is not judged: its verdict, or for a retry the version that has it."""


class _Latest:
    """The newest version of each id of a batch, as the batch proceeds."""

    def __init__(self, index: Index, ids: set[str]) -> None:
        self._index = index
        names = {VERSION_PREFIX + _encoded(id): id for id in ids}
        found = index.find_latest(list(names))
        self.by_id = {names[entry.id]: read_version(number, entry) for number, entry in found}
        self._added: dict[tuple[str, bytes], Version] = {}
        self._stored: dict[str, dict[bytes, Version]] = {}

    def in_window(self, id: str, cutoff: int) -> Version | None:
        version = self.by_id.get(id)
        return version if version and version.details.seen > cutoff else None

    def originals_from(self, id: str) -> int:
        return self.by_id[id].details.originals_from if id in self.by_id else 0

    def add(self, id: str, version: Version) -> None:
        version.details.originals_from = self.originals_from(id)
        self.by_id[id] = self._added[id, version.details.source] = version

    def from_source(self, id: str, source: bytes, from_log: bool) -> Version | None:
        """The id's newest version from this source, even if it has been replaced."""
        if id not in self._stored:
            name = VERSION_PREFIX + _encoded(id)
            numbers = self._index.find_ids_ever([name])
            if not from_log:  # with room for other ids that have the same key
                numbers = numbers[-2 * RETRIED_VERSIONS :]
            entries = zip(numbers, self._index.store.get(numbers), strict=True)
            versions = [read_version(number, each) for number, each in entries if each.id == name]
            self._stored[id] = {each.details.source: each for each in versions}
        return self._added.get((id, source)) or self._stored[id].get(source)


class Versions:
    """Judges versions for an Engine, which gives it the function that changes the index."""

    def __init__(
        self, index: Index, rule: Rule, matching: Matching, apply: Callable[[Index, Update], None]
    ) -> None:
        self._index, self._rule, self._matching, self._apply = index, rule, matching, apply
        self._nothing = bytes(index.manifest.sketch_bytes)

    def judge(self, batch: Batch) -> list[Verdict]:
        """Cuts the batch wherever a table is truncated or reclaiming is due."""
        index, count = self._index, len(batch.ids)
        encoded = [_encoded(source or "") for source in batch.sources or [""] * count]
        edits = batch.edits or [_ORDINARY] * count
        verdicts: list[Verdict] = []
        while (start := len(verdicts)) < count:
            self._truncate_if_due(batch.ids[start], encoded[start], edits[start])
            stored = index.manifest.upserts.count
            end = min(count, start + reclaiming.INTERVAL - stored % reclaiming.INTERVAL)
            end = next((at for at in range(start + 1, end) if _truncates(index, edits[at])), end)
            part = batch.part(start, end)
            verdicts += self._judge_part(part, encoded[start:end], edits[start:end])
            total = index.manifest.upserts.count
            is_due = total > stored and not total % reclaiming.INTERVAL
            if is_due and (update := reclaiming.reclaim_waste(index)):
                self._apply(index, update)
        return verdicts

    def _truncate_if_due(self, id: str, source: bytes, edit: Edit) -> None:
        index = self._index
        if _truncates(index, edit):
            own = _Latest(index, {id}).by_id.get(id)
            if not (source and own and own.details.source == source):  # else it is a retry
                self._apply(index, reclaiming.truncate(index, edit.table, edit.position))

    def _judge_part(
        self, part: Batch, sources: list[bytes], edits: Sequence[Edit]
    ) -> list[Verdict]:
        assert part.sketches is not None and part.times is not None
        index = self._index
        latest = _Latest(index, {*part.ids, *(edit.old_id for edit in edits if edit.old_id)})
        # An original has no version if it was added without upsert, or by an earlier release.
        foreign = [
            _encoded(id)
            for id, edit in zip(part.ids, edits, strict=True)
            if (edit.elsewhere or edit.if_known) and id not in latest.by_id
        ]
        unversioned = {entry.id for _, entry in index.find(foreign)} if foreign else set()
        times = self._matching.timeline(index, part.times, in_turn=True).times()
        window = self._rule.window_ms

        plans: list[_Plan] = []
        positions: list[int] = []  # of each plan's arrival
        rows, scopes = split_rows(part.sketches), hashes(part.scopes, len(part.ids))
        columns = zip(part.ids, rows, scopes, sources, edits, times, strict=True)
        for at, (id, sketch, scope, source, edit, time) in enumerate(columns):
            cutoff = time - window if window else NOTHING_EXPIRED
            arrival = _Arrival(id, sketch, scope, source, edit, time, cutoff)
            if self._rule.upsert:
                plan = self._plan(arrival, latest, unversioned)
            else:
                version = Version(True, scope, sketch[: len(self._nothing)], Details(time))
                plan = _Plan(id, Action.JUDGE, sketch, version, latest.by_id.get(id))
                latest.add(id, version)
            if edit.old_id and plan.action != Action.SKIP:
                # The row's former original must not be taken for another document.
                plans.append(_Plan(edit.old_id, Action.JUDGE, self._nothing))
                positions.append(at)
            plans.append(plan)
            positions.append(at)

        judged = Batch(
            [plan.id for plan in plans],
            join_rows(part.sketches.settings, [plan.sketch for plan in plans]),
            part.scopes and [part.scopes[at] for at in positions],
            [part.times[at] for at in positions],
            part.sources and [part.sources[at] for at in positions],
        )
        actions = [plan.action for plan in plans]
        versions = [plan.version.sketch if plan.version else None for plan in plans]
        bounds = [latest.originals_from(plan.id) for plan in plans]
        verdicts: list[Verdict] = []
        for step in self._matching.steps(index, judged, actions, versions, bounds, remember=True):
            verdicts += self._conclude_step(step, plans[len(verdicts) :])
        return list(dict(zip(positions, verdicts, strict=True)).values())  # each arrival's last

    def _plan(self, arrival: _Arrival, latest: _Latest, unversioned: set[bytes]) -> _Plan:
        id, edit, nothing = arrival.id, arrival.edit, self._nothing
        previous = latest.in_window(id, arrival.cutoff)
        is_repeated, earlier_sources = False, tuple[int, ...]()
        if previous and arrival.source:
            last = previous.details
            if edit.from_log:
                is_earlier = _precedes(arrival.source, last.source)
            else:
                is_earlier = xxh32_intdigest(arrival.source) in last.earlier_sources
            if is_earlier or arrival.source == last.source:
                first: Version | None = previous
                if arrival.source != last.source:
                    first = latest.from_source(id, arrival.source, edit.from_log)
                if first and _is_retry(self._index, arrival, first):
                    return _Plan(id, Action.SKIP, nothing, verdict=first)
                if (edit.elsewhere or edit.if_known) and not first:  # the id was unknown then
                    return _Plan(id, Action.SKIP, nothing, verdict=_UNJUDGED)
                # It is judged again, so the versions after it must be too: none stays known.
                is_repeated = edit.from_log
            elif last.source and not edit.from_log:
                earlier_sources = (*last.earlier_sources, xxh32_intdigest(last.source))
        truncation = self._index.manifest.upserts.truncations.get(edit.table, NO_POSITION)
        if NO_POSITION < edit.position < truncation:
            return _Plan(id, Action.SKIP, nothing, verdict=_OUTDATED)
        current = previous if previous and previous.exists else None
        moved = latest.in_window(edit.old_id, arrival.cutoff) if edit.old_id else None
        is_foreign = (edit.elsewhere and not current) or (edit.if_known and not (previous or moved))
        if is_foreign and _encoded(id) not in unversioned:
            return _Plan(id, Action.JUDGE, nothing, verdict=_UNJUDGED)

        details = Details(
            arrival.time, None, edit.fields, edit.table, edit.position, arrival.source
        )
        details.earlier_sources = earlier_sources[-RETRIED_VERSIONS:]
        version = Version(not arrival.is_delete, arrival.scope, arrival.sketch, details)
        plan = _Plan(id, Action.JUDGE, arrival.sketch, version, latest.by_id.get(id), previous)
        plan.is_repeated = is_repeated
        if not version.exists:
            new_id = _encoded(edit.new_id) if edit.new_id else None
            # Kafka's tombstone follows the delete event, and must not undo this.
            if previous and (new_id if current else previous.details.new_id):
                version.sketch, details.fields = previous.sketch, previous.details.fields
                details.new_id = new_id or previous.details.new_id
        elif None in edit.fields:
            if edit.old_id is not None:
                current = moved if moved and moved.details.new_id == _encoded(id) else None
            plan.is_same_text = _has_same_fields(edit.fields, current)
            plan.sketch = version.sketch = nothing
            if plan.is_same_text and current:
                plan.sketch = version.sketch = _reranked(
                    current.sketch, arrival.sketch, len(nothing)
                )
                details.fields = current.details.fields
            if plan.is_same_text and plan.sketch[_WEIGHT] == _ZEROS and not edit.elsewhere:
                plan.action = Action.KEEP
        if edit.elsewhere:
            plan.sketch = nothing
        latest.add(id, version)
        return plan

    def _conclude_step(self, step: Step, plans: list[_Plan]) -> list[Verdict]:
        """Completes the step's update, and applies it."""
        update, verdicts, count = step.update, [], 0
        numbered = enumerate(update.originals, update.first)
        entries = ((number, entry) for number, entry in numbered if entry.kind == Kind.VERSION)
        for plan, verdict, fingerprint in zip(plans, step.verdicts, step.previous, strict=False):
            if version := plan.version:
                details, replaced = version.details, plan.replaces
                if self._rule.upsert:
                    verdict = _conclude(plan, version, verdict, fingerprint)
                    details.originals_from = step.lowest.get(_encoded(plan.id), update.first)
                verdicts.append(verdict)
                details.keep(verdict)
                version.number, entry = next(entries)
                details.joined = version.number
                if replaced and replaced.number is not None:
                    update.deletions.append(replaced.number)
                    if replaced.details.cluster == verdict.cluster:
                        details.joined = replaced.details.joined
                version.store_in(entry)
                count += 1
            elif isinstance(plan.verdict, Version):
                verdicts.append(plan.verdict.details.first_verdict())
            else:
                verdicts.append(plan.verdict or verdict)
        upserts = self._index.manifest.upserts
        upserts = msgspec.structs.replace(upserts, count=upserts.count + count)
        self._apply(self._index, msgspec.structs.replace(update, upserts=upserts))
        return verdicts


def _conclude(plan: _Plan, version: Version, verdict: Verdict, fingerprint: int) -> Verdict:
    """Completes the version's details. `fingerprint` is that of the id's original, or zero."""
    previous, details = plan.previous, version.details
    current = previous if previous and previous.exists else None
    own, before = version.sketch[_FINGERPRINT], current.sketch[_FINGERPRINT] if current else _ZEROS
    if before == _ZEROS:
        before = fingerprint.to_bytes(8, "little")

    change: Change
    if not (current or fingerprint):
        change = "unchanged" if previous and not version.exists else "new"
    elif version.exists and (plan.is_same_text or _ZEROS != own == before):
        change = "unchanged"
    else:
        change = "changed"
    if plan.is_repeated and change == "unchanged":  # it was compared with a later version
        change = "changed"

    details.duplicate_in = verdict.cluster if verdict.status == "duplicate" else None
    return msgspec.structs.replace(verdict, change=change)


def _is_retry(index: Index, arrival: _Arrival, first: Version) -> bool:
    """Whether `first`, which has the same source, is this very record and still has its verdict."""
    if first.number is not None and not (
        first.number >= index.manifest.upserts.first_retry
        and first.details.verdict
        and first.details.is_repeatable
    ):
        return False
    if first.details.seen <= arrival.cutoff or first.exists == arrival.is_delete:
        return False
    if arrival.is_delete or None in arrival.edit.fields:
        return True
    is_same_text = arrival.sketch[_FINGERPRINT] == first.sketch[_FINGERPRINT]
    return is_same_text and arrival.scope == first.scope


def _has_same_fields(fields: tuple[int | None, ...], earlier: Version | None) -> bool:
    """Whether the fields that an event has, if any, are as they were."""
    if all(each is None for each in fields):
        return True
    known = earlier.details.fields if earlier else ()
    return len(known) == len(fields) and all(
        new in (None, old) for new, old in zip(fields, known, strict=True)
    )


def _reranked(row: bytes, arrived: bytes, width: int) -> bytes:
    """A stored row with the rank of an event that omits the text."""
    stored, own = split_parts(row[width:]), split_parts(arrived[width:])
    parts = {part: data for part, data in stored.items() if part not in _OWN_PARTS}
    parts |= {part: data for part, data in own.items() if part in _OWN_PARTS}
    return row[:width] + join_parts(parts)


def _truncates(index: Index, edit: Edit) -> bool:
    """Whether it is a truncation that may not have been applied. Two may have one position."""
    latest = index.manifest.upserts.truncations.get(edit.table, NO_POSITION)
    return edit.truncates and not NO_POSITION < edit.position < latest


def _precedes(source: bytes, other: bytes) -> bool:
    """Whether both are of one partition, and the first has the lower offset."""
    same_partition = source.rpartition(b":")[0] == other.rpartition(b":")[0]
    return same_partition and (len(source), source) < (len(other), other)


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")
