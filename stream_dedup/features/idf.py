"""A frozen table of inverse document frequencies, which makes common features count for little.

The file is little-endian: the eight bytes of MAGIC, the format version (u32), the shingle size
(u32), the number of documents (u64), the weight of a feature that is not listed (f32), the sorted
feature hashes (u64 each), their weights (f32 each), and the XXH64 of all that (8 bytes).

Versions 2 and 3 have the text options before the hashes, a byte each: whether the unit is "char",
whether symbols count, and whether each of FOLDS is on. Version 2 has only the first three folds. A
table is written in the earliest version that can hold it, since states know it by its checksum.
"""

import math
import os
import struct
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import compress
from numbers import Integral
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh64_digest

from stream_dedup.errors import DocumentError, SettingsError
from stream_dedup.features._extract import Extractor
from stream_dedup.features.document import LONGEST_SHINGLE, Document, Fields
from stream_dedup.features.text_options import FOLDS, PLAIN, Names, TextOptions
from stream_dedup.features.weighted_set import flat_array

MAGIC = b"SDUP-IDF"
HEADER = struct.Struct("<8sIIQf")
OPTION_BYTES = {1: 0, 2: 5, 3: 8}  # by version
FEATURE_BYTES = 12
CHECKSUM_BYTES = 8
HEAVIEST_IDF = 64  # more than the logarithm of any number of documents


@dataclass(frozen=True, eq=False)
class IdfTable:
    """A feature found in n of N documents is weighted by ln((N + 1) / n).

    One that was never seen counts as seen once, so only those seen twice or more are listed.
    """

    shingle: int
    documents: int
    unseen: float
    hashes: NDArray[np.uint64] = field(repr=False)
    weights: NDArray[np.float32] = field(repr=False)
    text: TextOptions = PLAIN

    def __post_init__(self) -> None:
        """The kernel trusts the arrays, so the table keeps checked copies that cannot change."""
        _check_shingle(self.shingle)
        if not (isinstance(self.documents, Integral) and 0 <= int(self.documents) < 2**64):
            raise SettingsError(f"documents must be a count, not {self.documents!r}")
        hashes = _frozen("hashes", self.hashes, np.uint64)
        weights = _frozen("weights", self.weights, np.float32)
        [unseen] = _frozen("weights", [self.unseen], np.float32)
        if len(hashes) != len(weights):
            raise SettingsError(
                f"the IDF table has {len(hashes)} hashes but {len(weights)} weights"
            )
        if np.any(hashes[1:] <= hashes[:-1]):
            raise SettingsError("an IDF table's hashes must be distinct and in rising order")
        every_weight = np.append(weights, unseen)
        if not np.all((every_weight > 0) & (every_weight < HEAVIEST_IDF)):
            raise SettingsError(f"an IDF table's weights must be above 0 and below {HEAVIEST_IDF}")
        for name, value in ("hashes", hashes), ("weights", weights), ("unseen", float(unseen)):
            object.__setattr__(self, name, value)

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), tuple(getattr(self, each.name) for each in fields(self))

    @classmethod
    def build(
        cls,
        documents: Iterable[Document],
        *,
        shingle: int = 3,
        unit: str = "word",
        symbols: bool = False,
        fold: Names = (),
    ) -> Self:
        """Counts a sample of texts, in about 12 bytes of memory per feature of each.

        The options must be those of the Sketcher that will use the table.
        """
        _check_shingle(shingle)
        text = TextOptions(unit, symbols, fold)
        extractor = Extractor(shingle, "binary", text)
        seen, count = bytearray(), 0
        for position, document in enumerate(documents):
            if not isinstance(document, str | Fields | None):
                raise DocumentError("an IDF table is built from texts", position)
            features = extractor.weighted_set(document)
            seen += features.hashes.tobytes()
            count += len(features) > 0
        if not count:
            raise SettingsError("an IDF table needs a document with words in it, and there is none")
        ordered = np.frombuffer(seen, np.uint64)
        ordered.sort()
        hashes, repeats = np.unique(ordered[1:][ordered[1:] == ordered[:-1]], return_counts=True)
        weights = np.log((count + 1) / (repeats + 1)).astype(np.float32)
        return cls(shingle, count, math.log(count + 1), hashes, weights, text)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        try:
            data = Path(path).read_bytes()
        except OSError as error:
            raise SettingsError(f"cannot read the IDF table {path}: {error.strerror}") from None
        if not data.startswith(MAGIC) or len(data) < HEADER.size:
            raise SettingsError(f"{path} is not an IDF table: `stream-dedup idf` builds one")
        _, version, shingle, documents, unseen = HEADER.unpack_from(data)
        if version not in OPTION_BYTES:
            raise SettingsError(
                f"the IDF table {path} has format {version}, and this release reads 1 to 3"
            )
        start = HEADER.size + OPTION_BYTES[version]
        count, extra = divmod(len(data) - start - CHECKSUM_BYTES, FEATURE_BYTES)
        if (
            count >= 0
            and not extra
            and xxh64_digest(data[:-CHECKSUM_BYTES]) == data[-CHECKSUM_BYTES:]
        ):
            hashes = np.frombuffer(data, np.uint64, count, start)
            weights = np.frombuffer(data, np.float32, count, start + hashes.nbytes)
            text = _unpack_options(data[HEADER.size : start])
            with suppress(SettingsError):
                return cls(shingle, documents, unseen, hashes, weights, text)
        raise SettingsError(f"the IDF table {path} is damaged or cut short")

    def save(self, path: str | os.PathLike[str]) -> None:
        Path(path).write_bytes(bytes(self))

    def __bytes__(self) -> bytes:
        return self._contents() + bytes.fromhex(self.digest)

    def __len__(self) -> int:
        return len(self.hashes)

    @cached_property
    def digest(self) -> str:
        """What a state folder records, to notice another table."""
        return xxh64_digest(self._contents()).hex()

    def _lookup(self) -> tuple[object, ...]:
        """For the Extractor: the members of `IdfLookup` in features.h."""
        bits = max(1, len(self).bit_length())
        starts = np.searchsorted(
            self.hashes >> np.uint64(64 - bits), np.arange(2**bits + 1, dtype=np.uint64)
        )
        return self.hashes, self.weights, starts.astype(np.uint32), 64 - bits, self.unseen

    def _contents(self) -> bytes:
        options = _pack_options(self.text)
        version = next(each for each, size in OPTION_BYTES.items() if not any(options[size:]))
        options = options[: OPTION_BYTES[version]]
        header = HEADER.pack(MAGIC, version, self.shingle, self.documents, self.unseen)
        return header + options + self.hashes.tobytes() + self.weights.tobytes()


def _pack_options(text: TextOptions) -> bytes:
    return bytes([text.unit == "char", text.symbols, *(name in text.fold for name in FOLDS)])


def _unpack_options(data: bytes) -> TextOptions:
    by_character, symbols, *folds = map(bool, data.ljust(2, b"\0"))
    return TextOptions("char" if by_character else "word", symbols, compress(FOLDS, folds))


def _check_shingle(shingle: int) -> None:
    if not (type(shingle) is int and 1 <= shingle <= LONGEST_SHINGLE):
        raise SettingsError(f"shingle must be from 1 to {LONGEST_SHINGLE}, not {shingle!r}")


def _frozen(name: str, values: object, dtype: type[np.generic]) -> NDArray[Any]:
    try:
        return np.frombuffer(flat_array(name, values, dtype).tobytes(), dtype)
    except DocumentError as error:
        raise SettingsError(f"an IDF table's {error}") from None
