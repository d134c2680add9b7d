"""Proof in the state that a run completed, so that a retry does not judge its records again.

A record that is judged twice is its own duplicate, so a second output would lack it. Two kinds of
note guard against that: a receipt for the run as a whole, which a plain retry finds, and a note for
each file written, which a run finds that has other inputs as well.
"""

import hashlib
from pathlib import Path

import msgspec
import xxhash

from stream_dedup.declared import declarations, flag_key
from stream_dedup.dedup.engine import Engine
from stream_dedup.errors import OutputError
from stream_dedup.features.text_options import required
from stream_dedup.files.inputs import Inputs
from stream_dedup.files.outputs import FolderOutput, Output
from stream_dedup.files.sources import Source
from stream_dedup.migrations.receipts import complete_options
from stream_dedup.records.options import Options

_EMPTY_DIGEST = xxhash.xxh3_128_intdigest(b"")


class Receipt(msgspec.Struct):
    inputs: str
    options: dict[str, str]


def receipt_notes(inputs: Inputs, output: Output) -> dict[str, bytes]:
    """To be committed with the run's work, once the output is in place."""
    digests = _digests(output)
    receipt = Receipt(_contents(inputs), _options(inputs))
    notes = {_key(inputs, output, digests): msgspec.json.encode(receipt)}
    if isinstance(output, FolderOutput):
        return notes | dict.fromkeys(_file_keys(output, digests).values(), b"written")
    read = [(source.status.st_size, str(_digest(source))) for source in inputs.sources]
    return notes | dict.fromkeys(_file_keys(output, digests).values(), msgspec.json.encode(read))


def is_already_done(engine: Engine, inputs: Inputs, output: Output) -> bool:
    """Whether `output` is what a completed run made of these very inputs.

    Raises OutputError if it is not, and writing it would lose what such a run kept.
    """
    if not Path(output.path).exists():
        return False
    digests = _digests(output)
    if _has_receipt(engine, inputs, output, digests):
        return True
    if inputs.options.upsert:  # a record that comes again is a version of itself, and is kept
        return False
    for path, key in _file_keys(output, digests).items():
        if (note := engine.note(key)) is None:
            continue
        if isinstance(output, FolderOutput):
            raise _left_alone(path, "an earlier run wrote it")
        earlier = msgspec.json.decode(note, type=set[tuple[int, str]])  # sizes and digests
        sizes = {size for size, _ in earlier if size}
        for source in inputs.sources:
            size = source.status.st_size
            if size in sizes and (size, str(_digest(source))) in earlier:
                raise _left_alone(path, f"an earlier run wrote it from {source.name}")
    return False


def _left_alone(path: str, cause: str) -> OutputError:
    return OutputError(
        f"{path} was left alone, and nothing was written: {cause} with this --state, which now "
        "holds those records, so each would be its own duplicate; give only the new inputs and "
        "a new name for their output, or use a new --state"
    )


def _has_receipt(engine: Engine, inputs: Inputs, output: Output, digests: list[int | None]) -> bool:
    """Files are known by their content, so they may have been moved or fetched again."""
    note = engine.note(_key(inputs, output, digests))
    if note is None:
        return False
    receipt = msgspec.json.decode(note, type=Receipt)
    if receipt.inputs != _contents(inputs):
        return False
    current = _options(inputs)
    earlier = complete_options(receipt.options, _printed(Options()), current)
    for name, value in current.items():
        option = name.partition(":")[0]
        if earlier[name] != value and option not in inputs.options.unset:
            flag = flag_key(option)
            raise OutputError(
                f"{output.path} was left alone: an earlier run wrote it from the same inputs with "
                f"another --{flag}, and the state now holds their records, so "
                "each would be its own duplicate; use a new --state, or another --output"
            )
    return True


def _key(inputs: Inputs, output: Output, digests: list[int | None]) -> str:
    """Has the inputs' sizes only, so that they are not read twice unless a receipt is found."""
    is_folder = isinstance(output, FolderOutput)
    digest = xxhash.xxh3_128_intdigest(repr(digests).encode()) if is_folder else digests[0]
    return f"run/1/{_hashed((digest, [source.status.st_size for source in inputs.sources]))}"


def _file_keys(output: Output, digests: list[int | None]) -> dict[str, str]:
    """The key of each file's note, by its path. A missing or empty file has nothing to lose."""
    names = map(str, output.names) if isinstance(output, FolderOutput) else [""]
    return {
        path: f"file/1/{_hashed((name, digest))}"
        for path, name, digest in zip(output.files, names, digests, strict=True)
        if digest not in (None, _EMPTY_DIGEST)
    }


def _contents(inputs: Inputs) -> str:
    return _hashed([_digest(source) for source in inputs.sources])


def _digests(output: Output) -> list[int | None]:
    return [_file_digest(path) for path in output.files]


def _digest(source: Source) -> int | None:
    return source.digest or _file_digest(source.path)


def _file_digest(path: str) -> int | None:
    """As a Source makes it while it is read. None if there is no such file."""
    if not Path(path).is_file():
        return None
    with Path(path).open("rb") as file:
        return int(hashlib.file_digest(file, xxhash.xxh3_128).hexdigest(), 16)


def _hashed(facts: object) -> str:
    return xxhash.xxh3_128_hexdigest(repr(facts).encode())


def _options(inputs: Inputs) -> dict[str, str]:
    reading = {"format": inputs.format, "encoding": str(inputs.encoding), "quoting": inputs.quoting}
    guards = sorted(required(inputs.options.require))
    others = {"records": str(inputs.records), "require:all": str(guards)}
    return _printed(inputs.options) | reading | others


def _printed(options: Options) -> dict[str, str]:
    # The state checks the IDF table by its content, and the budget changes no verdict.
    values = {name: getattr(options, name) for name in declarations(options)}
    values["require"] = options.guards
    return {k: str(v) for k, v in values.items() if k not in ("idf", "memory")}
