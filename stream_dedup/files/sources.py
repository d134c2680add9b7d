"""The files, folders and streams that a command was given, and which files of a folder are data."""

import os
import re
import stat
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from io import FileIO
from pathlib import Path
from urllib.parse import unquote

import xxhash

from stream_dedup.errors import InputError
from stream_dedup.files.blocks import BLOCK_BYTES, Blocks, is_ready, plain_suffix
from stream_dedup.files.formats.detect import (
    DOCUMENT_SUFFIXES,
    FOREIGN_DATA,
    MARKDOWN_SUFFIXES,
    SHARD_SUFFIXES,
)

STDIN = "-"

_NOTE = re.compile(
    r"(read_?me|licen[cs]e|copying|notice|citation|changelog)(\.(txt|md|rst|html))?"
    r"|licen[cs]e-\w+|authors|(make|docker)file|(requirements|(check|md5|sha\d+)sums)(\.txt)?"
    r"|(dataset_(infos?|dict)|state|metadata|manifest|(data)?package)\.json"
    r"|cache-[0-9a-f]{16}.*\.arrow"  # Hugging Face keeps the results of `map` beside the data
    r"|thumbs\.db|_[^.]*",  # such as Spark's _SUCCESS
    re.IGNORECASE,
)
# Pictures, programs, settings, checksums and indexes. Any other file beside data may be data too.
_NO_DATA = re.compile(
    r"\.(png|jpe?g|gif|webp|svg|pdf|rst|bib|py|ipynb|sh|r|ya?ml|toml|cfg|ini|lock"
    r"|crc|md5|sha\d+|asc|sig|cdxj?|idx|dvc)"
)
_PARTITION = re.compile(r"(\w[\w .%-]*)=(.*)")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_TABLE_MARKERS = {
    "_delta_log": "a Delta table",
    ".hoodie": "a Hudi table",
    "metadata/*.metadata.json*": "an Iceberg table",
}


@dataclass
class Source:
    path: str
    status: os.stat_result
    format: str | None = None  # set for a document found in a folder
    folder: str | None = None  # the argument under which it was found
    partition: dict[str, str | None] = field(default_factory=dict)  # from folders like lang=en
    digest: int | None = field(default=None, init=False)  # of the content, once it is all read

    @property
    def name(self) -> str:
        """For ids and messages, so valid Unicode even if the path is not."""
        if self.path == STDIN:
            return "stdin"
        return os.fsencode(self.path).decode(errors="backslashreplace")

    @property
    def is_stream(self) -> bool:
        """Whether it cannot be read again."""
        return self.path == STDIN or not stat.S_ISREG(self.status.st_mode)

    def blocks(self) -> Blocks:
        content = xxhash.xxh3_128()
        try:
            # Unbuffered: a thread that waits in a buffered read holds a lock that exit needs.
            with FileIO(0, closefd=False) if self.path == STDIN else FileIO(self.path) as file:
                while block := _read_ready(file) if self.is_stream else file.read(BLOCK_BYTES):
                    content.update(block)
                    yield block
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror}") from None
        self.digest = content.intdigest()


def _read_ready(file: FileIO) -> bytes:
    """Waits for the first bytes only. A pipe gives few at a time, and small batches are slow."""
    is_ready(file, wait=True)
    block = bytearray()
    while len(block) < BLOCK_BYTES and (more := file.read(BLOCK_BYTES - len(block))):
        block += more
        if not is_ready(file, wait=False):
            break
    return bytes(block)


def find_sources(
    paths: Sequence[str], format: str, fields: Collection[str], warn: Callable[[str], None]
) -> list[Source]:
    """No path means standard input. A folder stands for its documents or shards, sorted by path.

    `fields` are those that the options name.
    """
    sources = []
    for path in paths or [STDIN]:
        try:
            status = os.fstat(0) if path == STDIN else Path(path).stat()
            if stat.S_ISDIR(status.st_mode):
                listed = list_folder(Path(path), format, warn).items()
                sources += [Source(str(file), file.stat(), kind, path) for file, kind in listed]
            else:
                sources.append(Source(path, status))
        except OSError as error:
            raise InputError(f"{error.filename or path}: {error.strerror}") from None
    named = (
        Path(each.path) for each in sources if each.path.endswith(".parquet") and not each.folder
    )
    for parent in dict.fromkeys(path.parent for path in named):
        refuse_table(parent)
    _find_partitions(sources, fields)
    return sources


def _find_partitions(sources: list[Source], fields: Collection[str]) -> None:
    """A value in an argument's own path counts only if it is asked for, or tells inputs apart."""
    outer = [partition_values(Path(each.folder or Path(each.path).parent)) for each in sources]
    names = {name for values in outer for name in values}
    wanted = {
        name for name in names if name in fields or len({each.get(name) for each in outer}) > 1
    }
    for source, values in zip(sources, outer, strict=True):
        source.partition = {name: value for name, value in values.items() if name in wanted}
        if source.folder:
            source.partition |= partition_values(
                Path(source.path).parent.relative_to(source.folder)
            )
    # With the same fields, all inputs still fit one output.
    absent = {name: None for source in sources for name in source.partition}
    for source in sources:
        source.partition = absent | source.partition


def list_folder(folder: Path, format: str, warn: Callable[[str], None]) -> dict[Path, str | None]:
    """The folder's documents with their formats, or its shards with None.

    Unless `format` chooses, it raises InputError rather than skip what may hold records.
    """
    files = list(_walk(folder, folder.resolve(), set()))
    suffix = {path: plain_suffix(path.name) for path in files}
    data = [path for path in files if not _NOTE.fullmatch(path.name)]
    shards = [path for path in data if suffix[path] in SHARD_SUFFIXES]
    if format in ("lines", "text", "html"):
        shards = []
    elif format != "auto":
        kind = SHARD_SUFFIXES[f".{format}"]
        shards = [path for path in shards if SHARD_SUFFIXES[suffix[path]] == kind]
        if format == "jsonl":  # a .json beside JSON Lines describes them
            shards = [path for path in shards if suffix[path] != ".json"] or shards
        shards = shards or [path for path in data if not suffix[path]]
    # A README in Markdown is a document only among other Markdown.
    has_markdown = any(suffix[path] in MARKDOWN_SUFFIXES for path in data)
    chosen: dict[Path, str | None] = dict.fromkeys(shards) or {
        path: DOCUMENT_SUFFIXES[suffix[path]]
        for path in files
        if suffix[path] in DOCUMENT_SUFFIXES
        and (has_markdown or suffix[path] not in MARKDOWN_SUFFIXES)
    }
    # A note in JSON may be a record that only has such a name, so it is reported too.
    unread = (path for path in files if path not in chosen and path.stat().st_size)
    reported = [
        path for path in unread if suffix[path] == ".json" or not _NOTE.fullmatch(path.name)
    ]
    skipped = [path for path in reported if not _NOTE.fullmatch(path.name)]
    if not chosen:
        raise InputError(
            f"{folder}: no .txt or .html files here, and no Markdown, JSON Lines, CSV, Parquet, "
            f"Arrow or WARC{f' (found {_listed(skipped, folder)})' if skipped else ''}; "
            "convert other files, name them one by one, or give --format"
        )
    if format == "auto":
        others = [path for path in skipped if not _NO_DATA.fullmatch(suffix[path])]
        if not shards:  # a site has files of every kind beside its pages
            others = [path for path in others if suffix[path] in FOREIGN_DATA]
        if len(skipped) <= max(2, len(shards)):  # a few notes on the data
            others = [path for path in others if suffix[path] not in MARKDOWN_SUFFIXES]
        if any(suffix[path] != ".json" for path in shards):
            others += [path for path in shards if path.suffix.lower() == ".json"]
        if others:
            example = min(chosen, key=lambda path: path.suffix.lower() == ".json")
            raise InputError(
                f"{folder}: it holds files such as {example.name}, and files "
                f"of another kind ({_listed(others, folder)}); choose one kind with --format"
            )
    if reported:
        warn(f"{folder}: skipped {len(reported):,} of its files: {_listed(reported, folder)}")
    return chosen


def partition_values(folder: Path) -> dict[str, str | None]:
    """The fields that Hive's layout keeps in folder names, as in lang=en/day=2025-03-01."""
    return {
        unquote(match[1]): None if match[2] == _NULL_PARTITION else unquote(match[2])
        for part in folder.parts
        if (match := _PARTITION.fullmatch(part.encode(errors="replace").decode()))
    }


def refuse_table(folder: Path) -> None:
    """Raises InputError if this is the root, the data folder or a partition of a table."""
    root = folder.resolve()
    for marker, table in _TABLE_MARKERS.items():
        if any(root.glob(marker)):
            raise InputError(
                f"{folder}: this is {table}, whose files also hold deleted and replaced rows; "
                "export its current rows as plain Parquet first, for example in Spark with "
                f'spark.read.format("{table.split()[1].lower()}").load(TABLE).write.parquet(FOLDER)'
            )
    if root.name == "data" or _PARTITION.fullmatch(root.name):
        refuse_table(root.parent)


def _walk(folder: Path, root: Path, seen: set[Path]) -> Iterator[Path]:
    """Every file once, but for hidden ones and the working folders of Spark and Hadoop."""
    refuse_table(folder)
    seen.add(folder.resolve())
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "_temporary", "_spark_metadata")):
            continue
        if not path.is_dir():
            if path.is_file() or not path.exists():  # a broken link is reported by its name
                yield path
        elif (real := path.resolve()) not in seen and not root.is_relative_to(real):
            is_inside = real.is_relative_to(root) and "/." not in f"/{real.relative_to(root)}"
            if not (path.is_symlink() and is_inside):  # that is read under its own name
                yield from _walk(path, root, seen)


def _listed(paths: list[Path], folder: Path) -> str:
    names = ", ".join(str(path.relative_to(folder)) for path in paths[:5])
    return f"{names}, ..." if len(paths) > 5 else names
