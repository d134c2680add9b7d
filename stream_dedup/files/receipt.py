"""Proof in the state that a run completed, so that a retry does not judge its records again."""

from dataclasses import asdict
from pathlib import Path

import msgspec
import xxhash

from stream_dedup.dedup.engine import Engine
from stream_dedup.files.errors import OutputError
from stream_dedup.files.inputs import Inputs
from stream_dedup.files.outputs import FileOutput, FolderOutput
from stream_dedup.files.sources import file_digest
from stream_dedup.records.options import Options


class Receipt(msgspec.Struct):
    inputs: str
    options: dict[str, str]


def receipt_note(inputs: Inputs, output: FileOutput | FolderOutput) -> dict[str, bytes]:
    """To be committed with the run's work, once the output is in place."""
    receipt = Receipt(_contents(inputs), _options(inputs))
    return {_key(inputs, output.digest()): msgspec.json.encode(receipt)}


def is_already_done(engine: Engine, inputs: Inputs, output: FileOutput | FolderOutput) -> bool:
    """Whether `output` is what a completed run made of these very inputs.

    Files are known by their content, so they may have been moved or fetched again.
    """
    digest = output.digest()
    note = None if digest is None else engine.note(_key(inputs, digest))
    if note is None:
        return False
    receipt = msgspec.json.decode(note, type=Receipt)
    if receipt.inputs != _contents(inputs):
        return False
    # An option that is newer than the receipt had its default. Of the three that say how to read
    # a file, the first receipts tell nothing, and they are taken on trust.
    earlier = _printed(Options()) | receipt.options
    for name, value in _options(inputs).items():
        if earlier.get(name, value) != value:
            raise OutputError(
                f"{output.path} was left alone: an earlier run wrote it from the same inputs with "
                f"another --{name.replace('_', '-')}, and the state now holds their records, so "
                "each would be its own duplicate; use a new --state, or another --output"
            )
    return True


def _key(inputs: Inputs, output_digest: int | None) -> str:
    """Has the inputs' sizes only, so that they are not read twice unless a receipt is found."""
    facts = output_digest, [source.status.st_size for source in inputs.sources]
    return f"run/1/{xxhash.xxh3_128_hexdigest(repr(facts).encode())}"


def _contents(inputs: Inputs) -> str:
    digests = [source.digest or file_digest(Path(source.path)) for source in inputs.sources]
    return xxhash.xxh3_128_hexdigest(repr(digests).encode())


def _options(inputs: Inputs) -> dict[str, str]:
    reading = {"format": inputs.format, "encoding": str(inputs.encoding), "quoting": inputs.quoting}
    return _printed(inputs.options) | reading


def _printed(options: Options) -> dict[str, str]:
    # The state checks the IDF table by its content, and the budget changes no verdict.
    return {k: str(v) for k, v in asdict(options).items() if k not in ("idf", "memory")}
