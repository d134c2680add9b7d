"""Batches of records to ids, documents, scopes and times, or to causes for rejection."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Literal, cast

from stream_dedup.errors import DocumentError, SettingsError
from stream_dedup.features.document import Document
from stream_dedup.features.html import main_content, require_extractor
from stream_dedup.records import columns
from stream_dedup.records.decoding import JsonDecoder, Object, check_size, decode_text
from stream_dedup.records.fields import as_text, lookup, paths_in, suggestion
from stream_dedup.records.options import KAFKA_KEY, KAFKA_TIMESTAMP, Options

ValueFormat = Literal["json", "text", "html", "registry"]


@dataclass
class Parsed:
    """The good records of a batch, column by column, and the bad ones.

    `positions` says where in the batch each good record stood. `scopes` and `times` (epoch
    milliseconds) are None when there are none. `rejected` holds (position, cause), in order.
    """

    positions: Sequence[int]
    ids: list[str]
    documents: Sequence[Document]
    scopes: list[str] | None
    times: list[int] | None
    rejected: list[tuple[int, str]] = field(default_factory=list)


class Parser:
    """Never raises for a bad record. Several threads may use one parser."""

    def __init__(self, options: Options, value_format: ValueFormat = "json") -> None:
        self._arguments = options, value_format
        if value_format in ("text", "html"):
            options = _for_whole_values(options, value_format)
        if options.time_field == KAFKA_TIMESTAMP:
            options = replace(options, time_field=None)  # it is the default, and needs no parsing
        if options.html_field:
            require_extractor()
        self.options = options
        self._is_json = value_format == "json"
        self._json = JsonDecoder(options)
        self._max_bytes = options.max_record_bytes

    def __reduce__(self) -> tuple[Callable[..., "Parser"], tuple[Options, ValueFormat]]:
        """msgspec's decoders do not pickle, so another process builds its own, once."""
        return _cached_parser, self._arguments

    def parse(
        self,
        values: Sequence[bytes],
        default_id: Callable[[int], str],
        keys: Sequence[bytes | None] | None = None,
        timestamps: Sequence[int] | None = None,
    ) -> Parsed:
        """`default_id(position)` names a record that has no id.

        `keys` and `timestamps` are Kafka's. Without a time field, the timestamps are the times.
        """
        records = self.decode(values)
        if keys is not None and KAFKA_KEY in self.options.field_paths:
            _add_member(records, KAFKA_KEY, [key_text(key) if key else None for key in keys])
        if timestamps is not None and KAFKA_TIMESTAMP in self.options.field_paths:
            _add_member(records, KAFKA_TIMESTAMP, timestamps)
        parsed = self.parse_objects(records, default_id, lambda at: self.whole(values[at]))
        if timestamps is not None and parsed.times is None:
            parsed.times = [timestamps[position] for position in parsed.positions]
        return parsed

    def decode(self, values: Sequence[bytes]) -> Sequence[Object | DocumentError]:
        """Each value's fields, or at least those that the options name."""
        records = self._json.decode_all(values) if self._is_json else None
        return [self._decode(value) for value in values] if records is None else records

    def parse_objects(
        self,
        records: Sequence[Object | DocumentError],
        default_id: Callable[[int], str],
        whole: Callable[[int], Object] | None = None,
    ) -> Parsed:
        """For records that a file format has decoded, or has failed to."""
        if self.options.html_field:
            records = [
                self._with_main_content(record, self.options.html_field) for record in records
            ]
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
                seen = self.paths_in(whole(position) if whole else cast(Object, record))
                rejected.append((position, error.cause + suggestion(error.path, seen)))
            except DocumentError as error:
                rejected.append((position, error.cause))
        return replace(self._columns(records, good, default_id), rejected=rejected)

    def whole(self, value: bytes) -> Object:
        """Every field of a JSON record, or none of a bad one. Long arrays are cut short."""
        return self._json.outline(value)

    def paths_in(self, record: Object) -> Iterator[str]:
        """The fields of a record, to one level deeper than any that the options name."""
        levels = 2 + max(path.count(".") for path in self.options.field_paths)
        return paths_in(record, levels)

    def _decode(self, value: bytes) -> Object | DocumentError:
        try:
            if self._is_json:
                return self._json.decode(value)
            check_size(len(value), self._max_bytes)
            return {"text": decode_text(value)}
        except DocumentError as error:
            return error

    def _with_main_content(
        self, record: Object | DocumentError, path: str
    ) -> Object | DocumentError:
        try:
            if isinstance(record, dict) and (page := as_text(lookup(record, path), path)):
                return {**record, path: main_content(page, self.options.max_depth)}
        except DocumentError as error:
            return error
        return record

    def _columns(
        self,
        records: Sequence[Object | DocumentError],
        positions: Sequence[int],
        default_id: Callable[[int], str],
    ) -> Parsed:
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
        return Parsed(
            positions,
            ids,
            documents,
            columns.scopes(good, options.scope_field, deletions) if options.scope_field else None,
            columns.times(good, options.time_field, deletions) if options.time_field else None,
        )


@lru_cache(maxsize=8)
def _cached_parser(options: Options, value_format: ValueFormat) -> Parser:
    return Parser(options, value_format)


def key_text(key: bytes) -> str:
    """A Kafka key as an id or a scope. Bytes that are not UTF-8 are spelled like \\xff."""
    return key.decode(errors="backslashreplace")


def _add_member(
    records: Sequence[Object | DocumentError], name: str, values: Sequence[object]
) -> None:
    for record, value in zip(records, values, strict=True):
        if isinstance(record, dict):
            record[name] = value


def _for_whole_values(options: Options, value_format: ValueFormat) -> Options:
    """Options that read a value as if it were the record {"text": value}."""
    named = [*options.text_field, options.html_field, options.features_field]
    named += [options.time_field, options.scope_field]
    named += [None if options.id_field == Options.id_field else options.id_field]
    for path in named:
        if path not in (None, KAFKA_KEY, KAFKA_TIMESTAMP):
            raise SettingsError(
                f"with --value-format {value_format} a value has no field {path!r}; "
                f"only {KAFKA_KEY} and {KAFKA_TIMESTAMP} can be named"
            )
    return replace(options, html_field="text") if value_format == "html" else options
