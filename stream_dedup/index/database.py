"""All use of rocksdict by the index: column families of bytes, with its traps handled."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any, cast

import rocksdict

from stream_dedup.errors import StateDamagedError
from stream_dedup.index.failures import damaged, explained

DEFAULT = "default"
_SMALL = 2**20
_BULK_FILE = "bulk.new"

Change = tuple[bytes, bytes | None]
"""A key and its new value. None deletes it."""


def number_key(prefix: bytes, number: int) -> bytes:
    return prefix + number.to_bytes(8, "big")


class Database:
    """An open RocksDB folder. No handle leaves this class: a stray one would keep it locked."""

    def __init__(
        self,
        path: Path,
        *,
        cache_bytes: int = _SMALL,
        write_buffer_bytes: int = _SMALL,
        logged: bool = True,
        read_only: bool = False,
        random_keys: bool = False,
    ) -> None:
        self._path = path
        self._cache = rocksdict.Cache(cache_bytes)
        self._options = _options(self._cache, write_buffer_bytes)
        if random_keys:
            # Bloom filters, as every file may hold any key. It brings its own cache.
            self._options.optimize_for_point_lookup(cache_bytes // 2**20)
        self._writing = rocksdict.WriteOptions()
        cast(Any, self._writing).disable_wal = not logged
        self._logged = logged
        self._passing_by = rocksdict.ReadOptions()
        cast(Any, self._passing_by).fill_cache(False)
        access = rocksdict.AccessType
        with self._explained():
            names = rocksdict.Rdict.list_cf(str(path), self._options)
            # A family that is not listed here would lose its options and the shared cache.
            self._root = rocksdict.Rdict(
                str(path),
                self._options,
                dict.fromkeys(names, self._options),
                access.read_only(False) if read_only else access.read_write(),
            )
            self._families = {name: self._root.get_column_family(name) for name in names}
            self._handles = {name: self._root.get_column_family_handle(name) for name in names}

    @staticmethod
    def create(path: Path) -> None:
        options = _options(rocksdict.Cache(_SMALL), _SMALL)
        options.create_if_missing(True)
        rocksdict.Rdict(str(path), options).close()

    @property
    def families(self) -> set[str]:
        return set(self._families) - {DEFAULT}

    def add_family(self, name: str) -> None:
        with self._explained():
            self._families[name] = self._root.create_column_family(name, self._options)
            self._handles[name] = self._root.get_column_family_handle(name)

    def drop_family(self, name: str) -> None:
        with self._explained():
            del self._handles[name]
            self._families.pop(name).close()
            self._root.drop_column_family(name)

    def get(self, family: str, keys: Sequence[bytes], *, cache: bool = True) -> list[bytes | None]:
        # Only the list form releases the GIL. Iterators are not used: they end quietly on damage.
        with self._explained():
            found = self._families[family].get([*keys], None, None if cache else self._passing_by)
        return cast("list[bytes | None]", found)

    def require(self, family: str, keys: Sequence[bytes], *, cache: bool = True) -> list[bytes]:
        found = self.get(family, keys, cache=cache)
        if None in found:
            raise self.damaged(f"part of {family} is missing")
        return cast("list[bytes]", found)

    def write(self, family: str, changes: Iterable[Change]) -> None:
        """Applies all the changes or none."""
        batch = rocksdict.WriteBatch(raw_mode=True)
        for key, value in changes:
            if value is None:
                batch.delete(key, self._handles[family])
            else:
                batch.put(key, value, self._handles[family])
        with self._explained():
            self._root.write(batch, self._writing)

    def delete_range(self, family: str, first: bytes, end: bytes) -> None:
        with self._explained():
            self._families[family].delete_range(first, end, self._writing)

    def load(self, family: str, sorted_items: Iterable[tuple[bytes, bytes]]) -> None:
        """Writes a family in bulk, past the log and the write buffer."""
        file = str(self._path / _BULK_FILE)
        moving = rocksdict.IngestExternalFileOptions()
        moving.set_move_files(True)
        with self._explained():
            writer = rocksdict.SstFileWriter(self._options)
            writer.open(file)
            for key, value in sorted_items:
                writer[key] = value
            writer.finish()
            self._families[family].ingest_external_file([file], moving)

    def discard_unfinished_load(self) -> None:
        # After a kill it may still be a hard link to a live table, so it must not be reused.
        with self._explained():
            (self._path / _BULK_FILE).unlink(missing_ok=True)

    def flush(self, family: str) -> None:
        """Starts moving a family's write buffer to disk."""
        with self._explained():
            self._families[family].flush(False)

    def sync(self) -> None:
        if self._logged:
            with self._explained():
                self._root.flush_wal(True)

    def resize(self, cache_bytes: int, write_buffer_bytes: int) -> None:
        self._cache.set_capacity(cache_bytes)
        self._options = _options(self._cache, write_buffer_bytes)
        with self._explained():
            for family in self._families.values():
                family.set_options({"write_buffer_size": str(write_buffer_bytes)})

    def memory_bytes(self) -> int:
        buffers = (
            family.property_int_value("rocksdb.size-all-mem-tables") or 0
            for family in self._families.values()
        )
        return self._cache.get_usage() + sum(buffers)

    def close(self) -> None:
        self._handles.clear()
        with self._explained(), ExitStack() as closing:
            closing.callback(self._root.close)
            while self._families:
                closing.callback(self._families.popitem()[1].close)

    def damaged(self, cause: str) -> StateDamagedError:
        return damaged(self._path.parent, cause)

    def _explained(self) -> AbstractContextManager[None]:
        return explained(self._path.parent)


def _options(cache: rocksdict.Cache, write_buffer_bytes: int) -> rocksdict.Options:
    table = rocksdict.BlockBasedOptions()
    table.set_block_cache(cache)
    # Block indexes grow with the data, so they too must live within the cache.
    table.set_cache_index_and_filter_blocks(True)
    table.set_index_type(rocksdict.BlockBasedIndexType.two_level_index_search())
    table.set_block_size(2048)
    # Pinned, so that a newer RocksDB does not write files that an older one cannot read.
    table.set_format_version(5)

    options = rocksdict.Options(raw_mode=True)
    options.create_if_missing(False)
    options.set_block_based_table_factory(table)
    options.set_compression_type(rocksdict.DBCompressionType.none())  # sketches are random bits
    options.set_write_buffer_size(write_buffer_bytes)
    options.set_db_write_buffer_size(2 * write_buffer_bytes)
    options.set_max_total_wal_size(2 * write_buffer_bytes)
    # The default mode takes damage in the middle of the log for its end.
    options.set_wal_recovery_mode(rocksdict.DBRecoveryMode.tolerate_corrupted_tail_records())
    options.set_max_open_files(512)
    options.set_max_file_opening_threads(1)
    options.set_keep_log_file_num(2)
    options.set_max_log_file_size(_SMALL // 4)
    options.set_max_manifest_file_size(_SMALL)
    options.set_manifest_preallocation_size(0)
    options.set_stats_dump_period_sec(0)
    return options
