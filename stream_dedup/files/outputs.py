"""Where `run` puts its records: in one file or stream, or in a folder with a file for each input.

Either is written beside its place and moved there by `finish`, unless the inputs are a stream.
"""

import os
import shutil
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import OutputError, SettingsError
from stream_dedup.files.blocks import codec_for_name, plain_suffix
from stream_dedup.files.formats.detect import DOCUMENT_SUFFIXES, FOREIGN_SUFFIXES, SHARD_SUFFIXES
from stream_dedup.files.formats.reader import FileBatch
from stream_dedup.files.formats.revisits import Revisits
from stream_dedup.files.inputs import Inputs
from stream_dedup.files.sink import (
    descriptor_named,
    partial_name,
    refuse_overlap,
    sync_path,
    write_errors,
)
from stream_dedup.files.sources import Source
from stream_dedup.files.writers import FileOutput, kept
from stream_dedup.locks import lock, unlock


class FolderOutput:
    """Mirrors the inputs' names and formats. Other files in the folder are left alone."""

    is_atomic = True
    is_readable_unfinished = False

    def __init__(self, path: str, inputs: Inputs, others: list[str]) -> None:
        if inputs.has_stream:
            raise SettingsError(
                f"--output {path} is a folder, which needs input files; a stream has no file name"
            )
        self.path = path
        self._folder = Path(os.path.realpath(path))
        for source in inputs.sources:
            if source.folder and self._folder.is_relative_to(os.path.realpath(source.folder)):
                raise SettingsError(
                    f"--output {path} is within the input {source.folder}; write to another folder"
                )
        self._holds_others = any(Path(each).resolve().parent == self._folder for each in others)
        self._options = inputs.options
        self._sources = {source.name: source for source in inputs.sources}
        self._names = dict(zip(self._sources, _mirrored_names(inputs), strict=True))
        self.names = list(self._names.values())
        self.files = [str(Path(path, name)) for name in self.names]
        self._begun: set[str] = set()
        self._file: FileOutput | None = None

    def open(self, stack: ExitStack, revisits: Revisits) -> None:
        self._revisits = revisits
        # Inside a folder that exists, since it may be a mount point, and a rename cannot cross one.
        self._is_new = not (self._folder.exists() or self._holds_others)
        home = self._folder.parent if self._is_new else self._folder
        self._partial = home / partial_name(self._folder)
        with write_errors(self.path):
            self._partial.mkdir(parents=True, exist_ok=True)
            if (descriptor := lock(self._partial, os.O_RDONLY | os.O_NOFOLLOW)) is None:
                raise OutputError(
                    f"{self.path}: another run is writing it; wait for that one to end"
                )
            stack.callback(unlock, descriptor)
            for left in self._partial.iterdir():  # by a run that was killed
                shutil.rmtree(left) if left.is_dir() else left.unlink()
            stack.callback(shutil.rmtree, self._partial, ignore_errors=True)
        self._file_stack = stack.enter_context(ExitStack())

    def write(self, batch: FileBatch, verdicts: Sequence[Verdict]) -> None:
        source = batch.reader.source
        if self._options.mode == "filter" and batch.reader.is_one_document:
            self._begun.add(source)
            if kept(batch, verdicts):
                with write_errors(self.path):
                    shutil.copyfile(self._sources[source].path, self._staged(source))
            return
        if source not in self._begun:
            self._begin(source)
        assert self._file
        self._file.write(batch, verdicts)

    def finish(self, *, sync: bool) -> None:
        for source in self._names.keys() - self._begun:  # empty inputs
            self._begin(source)
        self._finish_file()
        with write_errors(self.path):
            for staged in [*self._partial.rglob("*"), self._partial] if sync else []:
                sync_path(staged)
            if self._is_new:
                self._partial.rename(self._folder)
                changed = {self._folder.parent}
            else:
                changed = self._move_each()
            for folder in changed if sync else []:
                sync_path(folder)

    def _begin(self, source: str) -> None:
        self._finish_file()
        self._begun.add(source)
        self._file = FileOutput(str(Path(self.path, self._names[source])), self._options)
        self._file.open(self._file_stack, self._revisits, self._staged(source))

    def _finish_file(self) -> None:
        if self._file:
            self._file.finish(sync=False)
            self._file_stack.close()

    def _staged(self, source: str) -> Path:
        staged = self._partial / self._names[source]
        with write_errors(self.path):
            staged.parent.mkdir(parents=True, exist_ok=True)
        return staged

    def _move_each(self) -> set[Path]:
        """Gives the folders that have changed."""
        changed = set()
        for name in self.names:
            staged, target = self._partial / name, self._folder / name
            if staged.exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                staged.replace(target)
            elif target.exists():
                target.unlink()  # a document that an earlier run kept, and this one dropped
            else:
                continue
            changed |= {self._folder / parent for parent in name.parents}
        return changed


Output = FileOutput | FolderOutput


def choose_outputs(
    path: str, dropped: str | None, rejects: str | None, inputs: Inputs
) -> list[Output]:
    """Those to write, the main one last. Raises SettingsError before anything is written."""
    others = list(filter(None, [dropped, rejects]))
    as_file = partial(FileOutput, options=inputs.options, sources=inputs.sources)
    output = FolderOutput(path, inputs, others) if _is_folder(path) else as_file(path)
    suffix = plain_suffix(rejects or "")
    if suffix in FOREIGN_SUFFIXES or SHARD_SUFFIXES.get(suffix, "jsonl") != "jsonl":
        raise SettingsError(f"--rejects {rejects} would hold JSON Lines; end the name in .jsonl")
    named = [*(("--output", file) for file in output.files), ("--rejects", rejects)]
    refuse_overlap([*named, ("--dropped", dropped)], inputs.options, inputs.sources)
    if dropped is None:
        return [output]
    if _is_folder(dropped):
        raise SettingsError(f"--dropped {dropped} must be a file, not a folder")
    if descriptor_named(dropped) == descriptor_named(path) is not None:
        raise SettingsError(f"--dropped {dropped} is also --output; write to another file")
    return [as_file(dropped, is_for_drops=True), output]


def _is_folder(path: str) -> bool:
    return path != "-" and (path.endswith("/") or (path != "" and Path(path).is_dir()))


def _mirrored_names(inputs: Inputs) -> list[Path]:
    """Each input's name within its folder, or as much of its path as tells it from the others."""
    sources = inputs.sources
    names = [Path(s.path).relative_to(s.folder or Path(s.path).parent) for s in sources]
    if len(set(names)) < len(names):
        paths = [Path(os.path.normpath(Path(source.path).absolute())) for source in sources]
        common = os.path.commonpath([path.parent for path in paths])
        names = [path.relative_to(common) for path in paths]
    pairs = zip(names, sources, strict=True)
    renamed = [_with_suffix(name, _new_suffix(source, inputs)) for name, source in pairs]
    for name, count in Counter(renamed).items():
        if count > 1:
            first, second, *_ = (s.name for s, n in zip(sources, renamed, strict=True) if n == name)
            raise SettingsError(f"{first} and {second} would both be written to {name}")
    return renamed


def _new_suffix(source: Source, inputs: Inputs) -> str | None:
    """None if the input is written in its own format."""
    mode, suffix = inputs.options.mode, plain_suffix(source.path)
    format = inputs.format
    if format == "auto":
        format = DOCUMENT_SUFFIXES.get(suffix) or SHARD_SUFFIXES.get(suffix, "auto")
    if mode == "feed" or (mode == "tag" and format in ("lines", "text", "html", "warc", "wacz")):
        return ".jsonl"
    if format == "arrow":
        return ".parquet"
    return ".warc.gz" if suffix == ".wacz" else None


def _with_suffix(name: Path, suffix: str | None) -> Path:
    """A shard's suffix is replaced. A document's stays, since a.txt may have an a.html by it."""
    if suffix is None:
        return name
    codec = codec_for_name(name.name)
    stem = name.name[: -len(codec.suffix)] if codec else name.name
    if plain_suffix(stem) in SHARD_SUFFIXES:
        stem = stem.rpartition(".")[0]
    return name.with_name(stem + suffix + (codec.suffix if codec and suffix == ".jsonl" else ""))
