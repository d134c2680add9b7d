"""All use of rocksdict by the index: column families of bytes, with its traps handled."""

import ctypes
import os
import resource
import sys
import weakref
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, cast

import rocksdict

from stream_dedup.errors import DiskFullError, StateDamagedError, StateError

DEFAULT = "default"
_SMALL = 2**20
_BULK_FILE = "bulk.new"
_OPEN_FILES = 512
_OPEN_FILE_BYTES = 2**13  # about what RocksDB holds in memory for one

# rocksdict raises plain Exception, so its text is all there is to go by.
_NO_ROOM = ("No space left", "Disk quota exceeded", "File too large")
_DAMAGE = ("Corruption", "No such file", "NotFound", "does not exist", "not found")

Change = tuple[bytes, bytes | None]
"""A key and its new value. None deletes it."""


def number_key(prefix: bytes, number: int) -> bytes:
    return prefix + number.to_bytes(8, "big")


def damaged(state: Path, cause: str) -> StateDamagedError:
    return StateDamagedError(
        f"state {state} is damaged: {cause}; restore it from a copy, or remove it to start afresh"
    )


class explained:
    """Turns the failures of RocksDB and the file system into errors that say what to do."""

    def __init__(self, state: Path) -> None:
        self._state = state

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type | None, error: BaseException | None, _: object) -> None:
        if kind is not Exception and not isinstance(error, OSError):
            return
        state, cause = self._state, str(error)
        if any(sign in cause for sign in _NO_ROOM):
            raise DiskFullError(
                f"no room to write to state {state}: {cause}; free some space and start again"
            ) from None
        if kind is Exception and any(sign in cause for sign in _DAMAGE):
            raise damaged(state, cause) from None
        raise StateError(f"state {state} cannot be used: {cause}") from None


class Database:
    """An open RocksDB folder. No handle leaves this class: a stray one would keep it locked.

    With `copy_of`, the folder is a private copy of that state, and `write` goes no further than
    memory. RocksDB then has no use for its background threads, so a forked child can open one.
    """

    def __init__(
        self,
        path: Path,
        *,
        cache_bytes: int = _SMALL,
        write_buffer_bytes: int = _SMALL,
        logged: bool = True,
        random_keys: bool = False,
        copy_of: Path | None = None,
    ) -> None:
        self._path = path
        self._state = copy_of or path.parent
        self._explained = explained(self._state)
        self.families: frozenset[str] = frozenset()
        """All but the default one."""
        self.retired: set[str] = set()
        """The families that are to be dropped, once no commit names them."""
        self._unwritten: dict[tuple[str, bytes], bytes | None] | None = {} if copy_of else None
        self._cache = rocksdict.Cache(cache_bytes)
        self._options = _options(self._cache, write_buffer_bytes)
        if random_keys:
            # Bloom filters, as every file may hold any key. It brings its own cache.
            self._options.optimize_for_point_lookup(cache_bytes // 2**20)
        # An open file stays readable after the state's writer deletes it.
        holds_all = copy_of and sum(1 for _ in path.iterdir()) < _share_of_open_files()
        self._options.set_max_open_files(-1 if holds_all else _most_open_files(cache_bytes))
        if copy_of:
            self._options.set_disable_auto_compactions(True)
        else:
            self._options.set_avoid_unnecessary_blocking_io(True)  # a thread deletes old files
        self._writing = rocksdict.WriteOptions()
        cast(Any, self._writing).disable_wal = not logged
        self._logged = logged
        self._families: dict[str, rocksdict.Rdict] = {}
        self._handles: dict[str, rocksdict.ColumnFamily] = {}
        self._root: list[rocksdict.Rdict] = []  # one, until it is closed
        _forks.before_opening(self, needs_threads=not copy_of)
        try:
            with self._explained:
                self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        names = rocksdict.Rdict.list_cf(str(self._path), self._options)
        # A family that is not listed here would lose its options and the shared cache.
        options = dict.fromkeys(names, self._options)
        self._root.append(rocksdict.Rdict(str(self._path), self._options, options))
        for name in names:
            self._families[name] = self._root[0].get_column_family(name)
            self._adopt(name)
        self.families = frozenset(names) - {DEFAULT}

    @staticmethod
    def create(path: Path) -> None:
        _forks.before_opening(None, needs_threads=True)
        options = _options(rocksdict.Cache(_SMALL), _SMALL)
        options.create_if_missing(True)
        rocksdict.Rdict(str(path), options).close()

    def add_family(self, name: str) -> None:
        with self._explained:
            self._families[name] = self._root[0].create_column_family(name, self._options)
            self._adopt(name)
        self.families |= {name}

    def _adopt(self, name: str) -> None:
        self._families[name].set_write_options(self._writing)
        self._handles[name] = self._root[0].get_column_family_handle(name)

    def drop_family(self, name: str) -> None:
        self.families -= {name}
        self.retired.discard(name)
        with self._explained:
            del self._handles[name]
            self._families.pop(name).close()
            self._root[0].drop_column_family(name)

    def get(self, family: str, keys: Sequence[bytes]) -> list[bytes | None]:
        # Only the list form releases the GIL.
        with self._explained:
            found = cast("list[bytes | None]", self._families[family].get([*keys]))
        if unwritten := self._unwritten:
            return [unwritten.get((family, k), value) for k, value in zip(keys, found, strict=True)]
        return found

    def scan(self, family: str, first: bytes, end: bytes, count: int) -> list[tuple[bytes, bytes]]:
        """Up to `count` items with keys from `first` up to `end`, in order. Not for a copy."""
        items: list[tuple[bytes, bytes]] = []
        with self._explained:
            cursor = self._families[family].iter()
            try:
                cursor.seek(first)
                while len(items) < count and cursor.valid() and (key := cursor.key()) < end:
                    items.append((key, cursor.value()))
                    cursor.next()
                cursor.status()  # an iterator ends quietly on damage
            finally:
                del cursor  # in a traceback it would keep the folder locked
        return items

    def require(self, family: str, keys: Sequence[bytes]) -> list[bytes]:
        found = self.get(family, keys)
        if None in found:
            raise self.damaged(f"part of {family} is missing")
        return cast("list[bytes]", found)

    def write(self, family: str, changes: Sequence[Change]) -> None:
        """Applies all the changes or none."""
        if self._unwritten is not None:
            self._unwritten.update({(family, key): value for key, value in changes})
            return
        # A handle in a variable would live on in a traceback, and keep the folder locked.
        with self._explained:
            if len(changes) == 1 and changes[0][1] is not None:
                self._families[family].put(*changes[0])  # in half the time of a batch
                return
            batch = rocksdict.WriteBatch(raw_mode=True)
            for key, value in changes:
                if value is None:
                    batch.delete(key, self._handles[family])
                else:
                    batch.put(key, value, self._handles[family])
            self._root[0].write(batch, self._writing)

    def delete_range(self, family: str, first: bytes, end: bytes) -> None:
        with self._explained:
            self._families[family].delete_range(first, end, self._writing)

    def load(self, family: str, sorted_items: Iterable[tuple[bytes, bytes]]) -> None:
        """Adds a file of items to a family, past the log and the write buffer."""
        file = str(self._path / _BULK_FILE)
        moving = rocksdict.IngestExternalFileOptions()
        moving.set_move_files(True)
        with self._explained:
            writer = rocksdict.SstFileWriter(self._options)
            writer.open(file)
            for key, value in sorted_items:
                writer[key] = value
            writer.finish()
            _read_ahead(file)
            self._families[family].ingest_external_file([file], moving)

    def discard_unfinished_load(self) -> None:
        # After a kill it may still be a hard link to a live table, so it must not be reused.
        with self._explained:
            (self._path / _BULK_FILE).unlink(missing_ok=True)

    def flush(self, family: str) -> None:
        """Starts moving a family's write buffer to disk."""
        with self._explained:
            self._families[family].flush(False)

    def compact(self, family: str) -> None:
        """Rewrites a family without the values that have been overwritten or deleted."""
        with self._explained:
            self._families[family].compact_range(None, None)

    def sync(self) -> None:
        if self._logged:
            with self._explained:
                self._root[0].flush_wal(True)

    def resize(self, cache_bytes: int, write_buffer_bytes: int) -> None:
        self._cache.set_capacity(cache_bytes)
        self._options = _options(self._cache, write_buffer_bytes)
        with self._explained:
            for family in self._families.values():
                family.set_options({"write_buffer_size": str(write_buffer_bytes)})

    def memory_bytes(self) -> int:
        buffers = (
            family.property_int_value("rocksdb.size-all-mem-tables") or 0
            for family in self._families.values()
        )
        return self._cache.get_usage() + sum(buffers)

    def close(self) -> None:
        """May be called again, as it must be if it was interrupted."""
        self._handles.clear()
        with self._explained, ExitStack() as closing:
            for handle in [*self._root, *self._families.values()]:
                closing.callback(handle.close)
            self._root, self._families = [], {}

    def damaged(self, cause: str) -> StateDamagedError:
        return damaged(self._state, cause)


class _Forks:
    """Keeps a forked child away from RocksDB, whose background threads stay with the parent."""

    def __init__(self) -> None:
        self._databases: weakref.WeakSet[Database] = weakref.WeakSet()
        self._has_started_threads = self._has_lost_threads = False
        os.register_at_fork(after_in_child=self._in_child)

    def before_opening(self, database: Database | None, *, needs_threads: bool) -> None:
        if needs_threads and self._has_lost_threads:
            raise StateError(
                "this process was forked from one that had opened an index, and RocksDB cannot "
                'write in it; start it with multiprocessing.get_context("spawn"), or open the '
                "state with read_only=True"
            )
        self._has_started_threads = True
        if database:
            self._databases.add(database)

    def _in_child(self) -> None:
        self._has_lost_threads = self._has_started_threads
        for database in self._databases:
            # Never freed, even at exit: closing it here would write to the parent's files.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(database))
        if self._has_lost_threads:
            # RocksDB joins its threads at exit, and glibc may have unmapped their stacks by then.
            # This handler runs after Python has shut down, and ends the process before that.
            libc = ctypes.CDLL(None)
            if hasattr(libc, "on_exit"):
                libc.on_exit(libc._exit, None)


_forks = _Forks()


def _read_ahead(file: str) -> None:
    """RocksDB has the system drop a bulk file from its cache, and ours are read at once."""
    if sys.platform == "linux":
        with Path(file).open("rb") as opened:
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)


def _most_open_files(cache_bytes: int) -> int:
    """Opening a file costs more than a read. So more stay open, if several indexes have room."""
    share = _share_of_open_files()
    return min(share, max(_OPEN_FILES, share // 8), cache_bytes // _OPEN_FILE_BYTES)


def _share_of_open_files() -> int:
    """Half of what the process may open, which on macOS is only 256."""
    allowed, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return allowed // 2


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
    # A power failure can spoil any unsynced page. The folder's label shows if more was lost.
    options.set_wal_recovery_mode(rocksdict.DBRecoveryMode.point_in_time())
    # The disk then works while we do, and a sync finds little left to wait for.
    options.set_wal_bytes_per_sync(_SMALL)
    options.set_bytes_per_sync(_SMALL)
    options.set_max_file_opening_threads(1)
    options.set_keep_log_file_num(2)
    options.set_max_log_file_size(_SMALL // 4)
    options.set_max_manifest_file_size(_SMALL)
    options.set_manifest_preallocation_size(0)
    options.set_stats_dump_period_sec(0)
    return options
