"""Proof in the state that a run completed, so that a retry does not judge its records again."""

from dataclasses import asdict
from pathlib import Path

import msgspec
import xxhash

from stream_dedup.dedup.engine import Engine
from stream_dedup.files.errors import OutputError
from stream_dedup.files.inputs import Inputs
from stream_dedup.files.sources import Source


class Receipt(msgspec.Struct):
    inputs: str
    options: dict[str, str]


def receipt_note(inputs: Inputs, output_digest: int) -> dict[str, bytes]:
    """To be committed with the run's work, once all inputs have been read."""
    receipt = Receipt(_contents(inputs), _options(inputs))
    return {_key(inputs, output_digest): msgspec.json.encode(receipt)}


def is_already_done(engine: Engine, inputs: Inputs, output: str) -> bool:
    """Whether `output` is what a completed run made of these very inputs.

    Files are known by their content, so they may have been moved or fetched again.
    """
    if not Path(output).is_file():
        return False
    note = engine.note(_key(inputs, _read(Source(output, Path(output).stat()))))
    if note is None:
        return False
    receipt = msgspec.json.decode(note, type=Receipt)
    for source in inputs.sources:
        _read(source)
    if receipt.inputs != _contents(inputs):
        return False
    for name, value in _options(inputs).items():
        if receipt.options.get(name, value) != value:
            raise OutputError(
                f"{output} was left alone: an earlier run wrote it from the same inputs with "
                f"another --{name.replace('_', '-')}, and the state now holds their records, so "
                "each would be its own duplicate; use a new --state, or another --output"
            )
    return True


def _key(inputs: Inputs, output_digest: int) -> str:
    """Has the inputs' sizes only, so that they are not read twice unless a receipt is found."""
    facts = output_digest, [source.status.st_size for source in inputs.sources]
    return f"run/1/{xxhash.xxh3_128_hexdigest(repr(facts).encode())}"


def _contents(inputs: Inputs) -> str:
    return xxhash.xxh3_128_hexdigest(repr([source.digest for source in inputs.sources]).encode())


def _options(inputs: Inputs) -> dict[str, str]:
    # The state checks the IDF table by its content, and the budget changes no verdict.
    return {k: str(v) for k, v in asdict(inputs.options).items() if k not in ("idf", "memory")}


def _read(source: Source) -> int:
    for _ in source.blocks():
        pass
    return source.digest
