"""Which files of a folder are data, and what the names of its subfolders say."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import unquote

from stream_dedup.files.compression import plain_suffix
from stream_dedup.files.errors import InputError
from stream_dedup.files.formats.detect import DOCUMENT_SUFFIXES, MARKDOWN_SUFFIXES, SHARD_SUFFIXES

_NOTE = re.compile(r"(read_?me|licen[cs]e|copying|notice|citation|changelog)(\..*)?", re.I)
_DESCRIPTION = re.compile(
    r"(dataset_(infos?|dict)|state|metadata|manifest|datapackage)\.json"
    r"|cache-[0-9a-f]{16}.*\.arrow",  # Hugging Face keeps the results of `map` beside the data
    re.I,
)
_PARTITION = re.compile(r"(\w[\w .%-]*)=(.*)")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_TABLE_MARKERS = {
    "_delta_log": "a Delta table",
    ".hoodie": "a Hudi table",
    "metadata/*.metadata.json*": "an Iceberg table",
}
_UNREAD = {
    ".mbox": "mailboxes",
    ".eml": "emails",
    ".rss": "RSS feeds",
    ".atom": "Atom feeds",
    ".avro": "Avro files",
    ".orc": "ORC files",
}
_MOST_LISTED = 5


def list_folder(folder: Path, format: str, warn: Callable[[str], None]) -> dict[Path, str | None]:
    """The folder's documents with their formats, or its shards with None. Raises InputError.

    It warns of what it skips, apart from empty files and hidden ones that are not named like data.
    """
    refuse_table(folder)
    paths = list(_walk(folder, folder.resolve(), set()))
    files = [path for path in paths if path.is_file() and not path.name.startswith(".")]
    chosen = _choose(folder, files, format)
    skipped = [path for path in paths if path not in chosen and _may_hold_data(path)]
    # Those named like data come first, since they are the likeliest to be missed.
    skipped.sort(key=lambda path: path.is_file() and not _is_named_like_data(path))
    listed = ", ".join(str(path.relative_to(folder)) for path in skipped[:_MOST_LISTED])
    listed += ", ..." if len(skipped) > _MOST_LISTED else ""
    if not chosen:
        if name := next(filter(None, (_UNREAD.get(plain_suffix(p.name)) for p in files)), None):
            raise InputError(f"{folder}: {name} are not supported; convert them to JSON Lines")
        raise InputError(
            f"{folder}: no .txt or .html files here, and no Markdown, JSON Lines, CSV, Parquet, "
            f"Arrow or WARC{f' (found {listed})' if listed else ''}; "
            "name other files one by one, or give --format"
        )
    if skipped:
        warn(f"{folder}: skipped {len(skipped):,} of its entries: {listed}")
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
    """Every file, and every folder that is not entered: hidden, or reached a second time."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or not path.is_dir():
            yield path
            continue
        real = path.resolve()
        is_loop = root.is_relative_to(real) or folder.resolve().is_relative_to(real)
        has_own_name = (
            path.is_symlink() and real.is_relative_to(root) and not _is_hidden(real, root)
        )
        if is_loop or has_own_name or real in seen:
            yield path
        else:
            seen.add(real)
            refuse_table(path)
            yield from _walk(path, root, seen)


def _is_hidden(path: Path, root: Path) -> bool:
    return any(part.startswith(".") for part in path.relative_to(root).parts)


def _choose(folder: Path, files: list[Path], format: str) -> dict[Path, str | None]:
    """Documents or shards, whichever there are more of. A README and the like are not counted."""
    data = [path for path in files if not _is_note(path.relative_to(folder))]
    shards = _shards(data, format)
    # Saved pages often have a .json each beside them, and shards some Markdown that explains them.
    shard_count = sum(path.suffix.lower() != ".json" for path in shards)
    suffixes = [plain_suffix(path.name) for path in data]
    markdown_count = sum(suffix in MARKDOWN_SUFFIXES for suffix in suffixes)
    document_count = sum(suffix in DOCUMENT_SUFFIXES for suffix in suffixes)
    if shard_count or markdown_count < max(2, len(shards)):
        document_count -= markdown_count
    if shards and (shard_count > document_count or not document_count or format != "auto"):
        return dict.fromkeys(shards)
    return {
        path: DOCUMENT_SUFFIXES[suffix]
        for path in files
        if (suffix := plain_suffix(path.name)) in DOCUMENT_SUFFIXES
        and (markdown_count or suffix not in MARKDOWN_SUFFIXES)
    }


def _shards(files: list[Path], format: str) -> list[Path]:
    """A plain .json beside shards of another kind is taken to describe them."""
    if format in ("lines", "text", "html"):
        return []
    shards = [path for path in files if plain_suffix(path.name) in SHARD_SUFFIXES]
    if format != "auto":
        kind = SHARD_SUFFIXES[f".{format}"]
        named = [path for path in shards if SHARD_SUFFIXES[plain_suffix(path.name)] == kind]
        shards = named or [path for path in files if not plain_suffix(path.name)]
    others = [path for path in shards if path.suffix.lower() != ".json"]
    return others if others and format != "json" else shards


def _is_note(path: Path) -> bool:
    """Whether a file is about the data: a README, say, or Spark's _SUCCESS and _temporary/."""
    is_data = plain_suffix(path.name) in SHARD_SUFFIXES
    parts = (path.parent if is_data else path).parts
    if any(part.startswith("_") and not _PARTITION.fullmatch(part) for part in parts):
        return plain_suffix(path.name) not in MARKDOWN_SUFFIXES  # Jekyll's are in _posts/
    return bool((_DESCRIPTION if is_data else _NOTE).fullmatch(path.name))


def _is_named_like_data(path: Path) -> bool:
    suffix = plain_suffix(path.name)
    return suffix in SHARD_SUFFIXES or suffix in DOCUMENT_SUFFIXES


def _may_hold_data(path: Path) -> bool:
    if not path.is_file():
        return True
    return bool(path.stat().st_size) and (_is_named_like_data(path) or path.name[0] != ".")
