"""Which files of a folder are data, and what the names of its subfolders say."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import unquote

from stream_dedup.files.compression import plain_suffix
from stream_dedup.files.errors import InputError
from stream_dedup.files.formats.detect import (
    DOCUMENT_SUFFIXES,
    FOREIGN_SUFFIXES,
    MARKDOWN_SUFFIXES,
    SHARD_SUFFIXES,
)

_NOTE = re.compile(
    r"(read_?me|licen[cs]e|copying|notice|citation|changelog)(\.(txt|md|rst|html))?"
    r"|licen[cs]e-\w+|authors|(make|docker)file|(requirements|(check|md5|sha\d+)sums)(\.txt)?"
    r"|(dataset_(infos?|dict)|state|metadata|manifest|(data)?package)\.json"
    r"|cache-[0-9a-f]{16}.*\.arrow"  # Hugging Face keeps the results of `map` beside the data
    r"|_[^.]*",  # such as Spark's _SUCCESS
    re.IGNORECASE,
)
_PARTITION = re.compile(r"(\w[\w .%-]*)=(.*)")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_TABLE_MARKERS = {
    "_delta_log": "a Delta table",
    ".hoodie": "a Hudi table",
    "metadata/*.metadata.json*": "an Iceberg table",
}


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
    if shards and format == "auto":
        doubtful = {*DOCUMENT_SUFFIXES, *FOREIGN_SUFFIXES, ""} - {*MARKDOWN_SUFFIXES}
        if len(skipped) > max(2, len(shards)):  # more than a few notes on the data
            doubtful |= {*MARKDOWN_SUFFIXES}
        others = [
            path for path in skipped if suffix[path] in doubtful or suffix[path][1:].isdigit()
        ]
        if any(suffix[path] != ".json" for path in shards):
            others += [path for path in shards if path.suffix.lower() == ".json"]
        if others:
            shards.sort(key=lambda path: path.suffix.lower() == ".json")
            raise InputError(
                f"{folder}: it holds data such as {shards[0].name}, and files "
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
