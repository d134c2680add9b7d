"""Batches of records to ids, documents, scopes and times, or to causes for rejection."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Literal, cast

from stream_dedup.dedup.batch import Batch, normal_scopes
from stream_dedup.errors import DocumentError, SettingsError
from stream_dedup.features.charset import require_extractor
from stream_dedup.features.document import Html
from stream_dedup.records import columns
from stream_dedup.records.columns import as_text, lookup, paths_in, suggestion
from stream_dedup.records.debezium import EDIT, ChangeReader
from stream_dedup.records.decoding import JsonDecoder, Object, check_size, decode_text
from stream_dedup.records.options import (
    KAFKA_FIELD_NAMES,
    KAFKA_HEADER,
    KAFKA_KEY,
    KAFKA_TIMESTAMP,
    Options,
)

ValueFormat = Literal["json", "text", "html", "registry"]
Headers = Sequence[tuple[str, bytes | None]]
Defaults = tuple[tuple[str, str | None], ...]
"""Fields for each record that lacks them, such as the partition values in a file's path."""


class Parser:
    """Never raises for a bad record. Several threads may use one parser."""

    def __init__(
        self, options: Options, value_format: ValueFormat = "json", defaults: Defaults = ()
    ) -> None:
        self._arguments = options, value_format, defaults
        self._defaults: Object = {
            name: value for name, value in defaults if name in options.field_paths
        }
        if value_format in ("text", "html"):
            options = _for_whole_values(options, value_format)
        if options.time_field == KAFKA_TIMESTAMP:
            options = replace(options, time_field=None, time_format=None)  # this is the default
        if options.html_field:
            require_extractor()
        self.options = options
        self._is_json = value_format == "json"
        self._json = JsonDecoder(options)
        self._max_bytes = options.max_record_bytes
        self._kafka_paths = [
            p for p in dict.fromkeys(options.field_paths) if p.startswith("kafka:")
        ]
        self._changes = ChangeReader(options) if options.upsert else None
        names_a_header = any(path.startswith(KAFKA_HEADER) for path in self._kafka_paths)
        self.reads_headers = options.upsert or names_a_header
        """If not, `parse` needs neither headers nor topics."""

    def __reduce__(self) -> tuple[Callable[..., "Parser"], tuple[Any, ...]]:
        """msgspec's decoders do not pickle, so another process builds its own, once."""
        return _cached_parser, self._arguments

    def parse(
        self,
        values: Sequence[bytes],
        default_id: Callable[[int], str],
        keys: Sequence[bytes | None] | None = None,
        timestamps: Sequence[int] | None = None,
        headers: Sequence[Headers] | None = None,
        topics: Sequence[str] | None = None,
    ) -> Batch:
        """`default_id(position)` names a record that has no id.

        The later arguments are Kafka's, with an entry for each value. Without a time field, the
        timestamps are the times.
        """
        headers, topics = headers or [()] * len(values), topics or [""] * len(values)

        def with_kafka_fields(record: Object, at: int) -> Object:
            key, own, topic = keys[at] if keys else None, headers[at], topics[at]
            for path in self._kafka_paths:
                if path == KAFKA_TIMESTAMP:
                    record[path] = timestamps[at] if timestamps else None
                else:
                    record[path] = self.kafka_field(path, key, own, topic)
            if self._changes and keys:
                decode_key = partial(self.decode_key, headers=own, topic=topic)
                self._changes.add_key(record, key, own, decode_key)
            return record

        records = self.decode(values, headers, topics)
        if self._kafka_paths or self._changes:
            records = each_good(with_kafka_fields, records)
        parsed = self.parse_objects(
            records, default_id, lambda at: self.whole(values[at], headers[at], topics[at])
        )
        if timestamps is not None and parsed.times is None:
            parsed.times = [timestamps[position] for position in parsed.positions]
        return parsed

    def kafka_field(self, path: str, key: bytes | None, headers: Headers, topic: str) -> Any:
        """The value of kafka:key, kafka:key.PATH or kafka:header.NAME. Raises DocumentError.

        It is None if the record has none. Of a repeated header the last counts.
        """
        if path.startswith(KAFKA_HEADER):
            value = dict(headers).get(path.removeprefix(KAFKA_HEADER))
            return key_text(value) if value else None
        if not key:
            return None
        if path == KAFKA_KEY:
            return key_text(key)
        try:
            return lookup(self.decode_key(key, headers, topic), path.removeprefix(f"{KAFKA_KEY}."))
        except DocumentError as error:
            raise DocumentError(f"the key has no {path!r}: {error.cause}") from None

    def tombstone_id(self, key: bytes | None, headers: Headers, topic: str) -> str:
        """The id that a record without a value deletes, or "". Raises DocumentError.

        It is the key, unless the id field is a header or a field of the key. Under upsert, a key
        such as {"id": 7} is also searched for the id field's last name.
        """
        path = self.options.id_field
        if not path.startswith((f"{KAFKA_KEY}.", KAFKA_HEADER)):
            if self._changes and key:
                decode_key = partial(self.decode_key, headers=headers, topic=topic)
                return self._changes.id_in_key(key, decode_key)
            return key_text(key or b"")
        return columns.names([{path: self.kafka_field(path, key, headers, topic)}], path)[0]

    def decode_key(self, key: bytes, headers: Headers, topic: str) -> Object:
        """Every field of a key. Raises DocumentError if it is not an object."""
        return self._json.decode_whole(key)

    def decode(
        self, values: Sequence[bytes], headers: Sequence[Headers] = (), topics: Sequence[str] = ()
    ) -> Sequence[Object | DocumentError]:
        """Each value's fields, or at least those that the options name."""
        records = self._json.decode_all(values) if self._is_json else None
        return each_good(self._decode, values) if records is None else records

    def parse_objects(
        self,
        records: Sequence[Object | DocumentError],
        default_id: Callable[[int], str],
        whole: Callable[[int], Object] | None = None,
    ) -> Batch:
        """For records that a file format has decoded, or has failed to."""
        given = records
        if self._defaults or self._changes or self.options.html_field:
            records = each_good(partial(self._prepared, default_id), records)
        if DocumentError not in map(type, records):
            with suppress(DocumentError):
                return self._columns(records, range(len(records)), default_id)
        good, rejected = [], []
        for position, record in enumerate(records):
            try:
                if isinstance(record, DocumentError):
                    rejected.append((position, record.cause))
                    continue
                self._columns(records, [position], default_id)
                good.append(position)
            except columns.MissingFieldError as error:
                seen = self.paths_in(
                    self.row(whole(position) if whole else cast(Object, given[position]))
                )
                rejected.append((position, error.cause + suggestion(error.path, seen)))
            except DocumentError as error:
                rejected.append((position, error.cause))
        parsed = self._columns(records, good, default_id)
        parsed.rejected = rejected
        return parsed

    def whole(self, value: bytes, headers: Headers = (), topic: str = "") -> Object:
        """Every field of a JSON record, or none of a bad one."""
        return self._json.outline(value)

    def row(self, record: Object) -> Object:
        """The part of a record at which field paths start."""
        return self._changes.row(record) if self._changes else record

    def paths_in(self, record: Object) -> Iterator[str]:
        """The fields of a record, to one level deeper than any that the options name."""
        levels = 2 + max(path.count(".") for path in self.options.field_paths)
        return paths_in(record, levels)

    def _decode(self, value: bytes, _: int) -> Object:
        if self._is_json:
            return self._json.decode(value)
        check_size(len(value), self._max_bytes)
        return {"text": decode_text(value)}

    def _prepared(self, default_id: Callable[[int], str], record: Object, at: int) -> Object:
        """With its defaults, out of its change event, and with its page read."""
        record = self._defaults | record
        if self._changes:
            record = self._changes.read(record, partial(default_id, at))
        if (path := self.options.html_field) and (page := as_text(lookup(record, path), path)):
            record[path] = self.options.page_reader(Html(page))
        return record

    def _columns(
        self,
        records: Sequence[Object | DocumentError],
        positions: Sequence[int],
        default_id: Callable[[int], str],
    ) -> Batch:
        """Raises DocumentError if any of the records at these positions is bad."""
        options = self.options
        chosen = records if len(positions) == len(records) else [records[at] for at in positions]
        good = cast(Sequence[Object], chosen)
        ids = columns.names(good, options.id_field)
        if "" in ids:
            if options.upsert:  # a place would make it a version of whatever stood there before
                raise columns.MissingFieldError("id", options.id_field)
            ids = [given or default_id(at) for given, at in zip(ids, positions, strict=True)]
        documents = columns.documents(good, options)
        deletions = columns.deletions(documents) if options.upsert else ()
        batch = Batch(ids, documents=documents, positions=positions)
        batch.without_text = columns.count_without_text(documents)
        if options.url_field and (options.html_field or "heading" in options.guards):
            batch.urls = columns.names(good, options.url_field)
        if options.scope_field:
            batch.scopes = normal_scopes(columns.scopes(good, options.scope_field, deletions))
        if options.time_field:
            batch.times = columns.times(good, options.time_field, options.time_format, deletions)
        if options.rank_field:
            batch.ranks = columns.ranks(good, options.rank_field)
        if options.upsert:
            batch.edits = [record[EDIT] for record in good]
        return batch


@lru_cache(maxsize=8)
def _cached_parser(options: Options, value_format: ValueFormat, defaults: Defaults) -> Parser:
    return Parser(options, value_format, defaults)


def each_good(
    step: Callable[[Any, int], Object], records: Sequence[Any]
) -> list[Object | DocumentError]:
    """Applies a step to each record and its position. A bad record stays, or becomes, its error."""
    results: list[Object | DocumentError] = []
    for at, record in enumerate(records):
        try:
            results.append(record if isinstance(record, DocumentError) else step(record, at))
        except DocumentError as error:
            results.append(error)
    return results


def key_text(key: bytes) -> str:
    """A Kafka key as an id or a scope. Bytes that are not UTF-8 are spelled like \\xff."""
    return key.decode(errors="backslashreplace")


def _for_whole_values(options: Options, value_format: ValueFormat) -> Options:
    """Options that read a value as if it were the record {"text": value}."""
    named = [*options.text_field, options.html_field, options.features_field]
    named += [options.time_field, options.scope_field, options.url_field, options.rank_field]
    named += [None if options.id_field == Options.id_field else options.id_field]
    for path in named:
        if path and not path.startswith("kafka:"):
            raise SettingsError(
                f"with --value-format {value_format} a value has no field {path!r}; "
                f"only {KAFKA_FIELD_NAMES} can be named"
            )
    return replace(options, html_field="text") if value_format == "html" else options
