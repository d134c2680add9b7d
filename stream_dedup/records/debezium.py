"""Reads Debezium's change events under upsert: in their envelope, or after the unwrap transform.

Any other record is read as usual. What an event says besides its text becomes an `Edit`.
"""

import re
from base64 import b64encode
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import msgspec
from xxhash import xxh32_intdigest

from stream_dedup.dedup.batch import Edit, Position
from stream_dedup.errors import DocumentError
from stream_dedup.records.columns import lookup
from stream_dedup.records.decoding import Object, embedded_json
from stream_dedup.records.options import KAFKA_KEY, Options

UNAVAILABLE = "__debezium_unavailable_value"
"""PostgreSQL does not log a large column that an update leaves unchanged. This stands for it."""
EDIT = "\0edit"
"""The member of a record from `ChangeReader.read` that holds its Edit."""

_MOVE, _KEY_ID = "\0move", "\0id"
_OLD_KEY, _NEW_KEY = "__debezium.oldkey", "__debezium.newkey"
_IN_AFTER = re.compile(r"((?:payload\.)?)after(?=\.|$)")
_PAYLOAD = '"payload":'
_MONGODB_TYPES = {"$oid", "$numberLong", "$date"}  # each wraps a plain value
_BYTES = UNAVAILABLE.encode()
# In a binary column it is bytes, which JSON and `binary.handling.mode` spell in base64 or hex.
_PLACEHOLDERS = (UNAVAILABLE, _BYTES, b64encode(_BYTES).decode(), _BYTES.hex())


class ChangeReader:
    """With `--debezium`, field paths start at the row. Without it they start at the record."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._content = [path for path, _ in options.content_fields]
        self._paths = [*dict.fromkeys(options.field_paths)]
        self._has_envelope = options.debezium or any(map(_IN_AFTER.match, self._content))
        self._id_is_key = options.debezium and options.id_field == Options.id_field

    def add_key(
        self,
        record: Object,
        key: bytes | None,
        headers: Sequence[tuple[str, bytes | None]],
        decode_key: Callable[[bytes], Object],
    ) -> None:
        """Notes in the record what `read` needs from Kafka's key and headers."""
        if key and self._id_is_key:
            record[_KEY_ID] = self.id_in_key(key, decode_key)
        for name, value in headers:
            if name in (_OLD_KEY, _NEW_KEY):
                record[_MOVE] = name, self._other_id(key or b"", value or b"")

    def id_in_key(self, key: bytes, decode_key: Callable[[bytes], Object]) -> str:
        """The id of the row with this key. It is the key's text if no field of it is the id."""
        if self._options.id_field != KAFKA_KEY:
            with suppress(DocumentError):
                if id := self._id_in(decode_key(key)):
                    return id
        return key.decode(errors="backslashreplace")

    def row(self, record: Object) -> Object:
        """The object at which field paths start."""
        if not self._options.debezium:
            return record
        event = _unwrapped(record)
        if not _is_event(event):
            return event
        if after := event.get("after"):
            return _object(after)
        return _object(event.get("before")) | _patch(event)

    def read(self, record: Object, default_id: Callable[[], str]) -> Object:
        """Returns the fields that the options name, and the EDIT. Raises DocumentError."""
        event, edit, operation = _unwrapped(record), Edit(), None
        if self._has_envelope and _is_event(event):
            operation = event["op"]
            edit.table, edit.table_name = _table(event)
            edit.position = _position(event)
        elif _is_marked_deleted(event):
            operation = "d"

        row, id_field = self.row(record), self._options.id_field
        fields = {
            path: _value(record if path.startswith("kafka:") else row, path) for path in self._paths
        }
        if operation == "u" and event.get("after") is None:  # MongoDB may send only what changed
            patch = _patch(event)
            for path in self._content:
                is_changed = any(f"{path}.".startswith(f"{changed}.") for changed in patch)
                fields[path] = _value(patch, path) if is_changed else _OMITTED
        for path, value in fields.items():
            if isinstance(value, dict) and len(value) == 1 and value.keys() < _MONGODB_TYPES:
                [fields[path]] = value.values()
        if _KEY_ID in record:
            fields[id_field] = record[_KEY_ID]
        header, other_id = record.get(_MOVE, (None, None))
        if operation in ("d", "t"):
            id = fields[id_field]
            if operation == "t":
                id, edit.truncates = default_id(), True
            elif id is None:
                id = lookup(record, _IN_AFTER.sub(r"\1before", id_field, count=1))
            edit.new_id = other_id or None if header == _NEW_KEY else None
            return {id_field: id, EDIT: edit}

        edit.old_id = other_id if header == _OLD_KEY else None
        texts = [fields[path] for path in self._content]
        if len(texts) > 1 or texts[0] is _OMITTED:
            edit.fields = tuple(map(_digest, texts))
            if None in edit.fields:
                fields |= dict.fromkeys(set(self._content) - {id_field})
        return {p: None if each is _OMITTED else each for p, each in fields.items()} | {EDIT: edit}

    def _other_id(self, key: bytes, header: bytes) -> str:
        """The id of the key in a header, spelled as this record's own is. "" if that is unknown."""
        try:
            other = msgspec.json.decode(header, type=dict[str, Any])
            if self._options.id_field != KAFKA_KEY:
                return self._id_in(other)
            own, text = key.decode(), header.decode()
        except (ValueError, RecursionError):
            return ""
        if own.startswith('{"schema":') and "schema" not in other:
            return f"{own.rpartition(_PAYLOAD)[0]}{_PAYLOAD}{text}}}"
        return text if own.startswith("{") else ""

    def _id_in(self, key: Object) -> str:
        columns = _unwrapped(key)
        values = [columns.get(self._options.id_field.rpartition(".")[2])]
        if self._id_is_key:
            is_bare_value = columns is key and key.keys() == {"schema", "payload"}
            values = [key["payload"]] if is_bare_value else [*columns.values()]
        if len(values) == 1 and isinstance(values[0], str | None):
            return values[0] or ""
        spelled = msgspec.json.encode(values[0] if len(values) == 1 else values, enc_hook=_plain)
        return spelled.decode().strip('"')


_OMITTED = object()


def qualified(table: str, id: str, edit: Edit | None) -> str:
    """The id of a row of any table but the first, whose ids stay short. It changes the edit's."""
    if edit:
        edit.old_id = edit.old_id and f"{table}/{edit.old_id}"
        edit.new_id = edit.new_id and f"{table}/{edit.new_id}"
    return f"{table}/{id}"


def is_change(record: Object) -> bool:
    """Whether a record is a change event, or a delete after the unwrap transform."""
    event = _unwrapped(record)
    return _is_event(event) or _is_marked_deleted(event)


def _is_marked_deleted(row: Object) -> bool:
    return row.get("__deleted") in ("true", True)


def _object(value: object) -> Object:
    """MongoDB's documents, and by default an hstore, come as JSON in a string."""
    held = embedded_json(value) if isinstance(value, str) else value
    return held if isinstance(held, dict) else {}


def _patch(event: Object) -> Object:
    """What an update in MongoDB has changed, by dotted path. What it has removed is None."""
    changes = _object(event.get("updateDescription"))
    removed = changes.get("removedFields")
    paths = map(str, removed) if isinstance(removed, list) else ()
    return dict.fromkeys(paths) | _object(changes.get("updatedFields"))


def _value(row: Object, path: str) -> Any:
    """As `lookup`, but _OMITTED if the field, or the column that holds it, is unavailable."""
    if "." in path and path not in row and _value(row, path.rpartition(".")[0]) is _OMITTED:
        return _OMITTED
    return _OMITTED if _is_placeholder(value := lookup(row, path)) else value


def _is_placeholder(value: object) -> bool:
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, str) and UNAVAILABLE not in value:
        return value in _PLACEHOLDERS
    return value in _PLACEHOLDERS or _object(value) == {UNAVAILABLE: UNAVAILABLE}


def _digest(text: Any) -> int | None:
    if text is _OMITTED:
        return None
    return xxh32_intdigest(
        (text if isinstance(text, str) else ascii(text)).encode(errors="replace")
    )


def _unwrapped(record: Object) -> Object:
    """Without the envelope that JsonConverter adds when schemas are enabled."""
    payload = record.get("payload")
    if isinstance(payload, dict) and (
        "schema" in record or "__deleted" in payload or _is_event(payload)
    ):
        return payload
    return record


def _is_event(event: Object) -> bool:
    """A row may have a column `op`, so that alone does not tell."""
    if event.get("op") == "t" and len(event) == 1:
        return True
    has_parts = "after" in event or "before" in event or isinstance(event.get("source"), dict)
    return has_parts and isinstance(event.get("op"), str)


def _table(event: Object) -> tuple[int, str]:
    """A hash of all its names, and a readable one."""
    source = _object(event.get("source"))
    if not (table := source.get("table") or source.get("collection")):
        return 0, ""
    names = [*map(source.get, ("name", "db", "schema")), table]
    return xxh32_intdigest(ascii(names).encode()) or 1, ".".join(map(str, filter(None, names)))


def _position(event: Object) -> Position:
    """The microsecond at which the connector made the event, and then the log's position.

    Every connector gives the first. Unlike the second, it does not restart with a new database.
    """
    source: Object = event["source"] if isinstance(event.get("source"), dict) else {}
    milliseconds = _number(event.get("ts_ms")) or _number(source.get("ts_ms"))
    return _number(event.get("ts_us")) or _number(1000 * milliseconds), _number(source.get("lsn"))


def _number(value: object) -> int:
    return value if type(value) is int and 0 < value < 2**63 else 0


def _plain(value: object) -> object:
    return float(value) if isinstance(value, float) else str(value)
