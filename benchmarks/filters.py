"""First seen wins at 0.8 on word 3-grams, from raw text, with this library and with its peers.

Each returns the positions of the duplicates. The peers' bands are chosen for a recall like ours,
and their candidates are verified against the whole signature, as ours are.
"""

import re
import tempfile

import datasketch
import gaoya
import rensa

from stream_dedup import Deduplicator

THRESHOLD = 0.8
BATCH = 2000


def with_stream_dedup(texts: list[str], **options) -> set[int]:
    """Opening the state folder and closing it, which syncs it to disk, are part of the work."""
    found = set()
    with tempfile.TemporaryDirectory() as state, Deduplicator(state=state, **options) as dedup:
        for start in range(0, len(texts), BATCH):
            batch = texts[start : start + BATCH]
            verdicts = dedup.add_many(map(str, range(start, start + len(batch))), batch)
            found |= {at for at, v in enumerate(verdicts, start) if v.status == "duplicate"}
    return found


def with_no_guard(texts: list[str]) -> set[int]:
    """The rule of the peers, and of the exact similarity that scores them all."""
    return with_stream_dedup(texts, require=())


def with_stream_dedup_singly(texts: list[str]) -> set[int]:
    """Each call is committed before it returns."""
    with tempfile.TemporaryDirectory() as state, Deduplicator(state=state) as dedup:
        return {at for at, text in enumerate(texts) if dedup.add(at, text).status == "duplicate"}


def gaoya_index(analyzer: str = "word", length: int = 3) -> gaoya.minhash.MinHashStringIndex:
    return gaoya.minhash.MinHashStringIndex(
        jaccard_threshold=THRESHOLD,
        num_bands=21,
        band_size=6,
        analyzer=analyzer,
        lowercase=True,
        ngram_range=(length, length),
        id_container="smallvec",  # the fastest of the three
    )


def with_gaoya(texts: list[str], analyzer: str = "word", length: int = 3) -> set[int]:
    index, found = gaoya_index(analyzer, length), set()
    for at, text in enumerate(texts):
        if not text:
            continue
        if index.query(text):
            found.add(at)
        else:
            index.insert_document(at, text)
    return found


def with_rensa(texts: list[str]) -> set[int]:
    index = rensa.RMinHashDeduplicator(THRESHOLD, num_perm=128, use_lsh=True, num_bands=16)
    found = set()
    for at, text in enumerate(texts):
        if features := shingles(text):
            signature = rensa.RMinHash(128, 42)
            signature.update(features)
            if not index.add(str(at), signature):
                found.add(at)
    return found


def with_datasketch(texts: list[str]) -> set[int]:
    index = datasketch.MinHashLSH(num_perm=128, params=(21, 6))
    blank, originals, found = datasketch.MinHash(128), {}, set()
    for at, text in enumerate(texts):
        if features := shingles(text):
            signature = blank.copy()
            signature.update_batch([feature.encode() for feature in features])
            if any(
                signature.jaccard(originals[key]) >= THRESHOLD for key in index.query(signature)
            ):
                found.add(at)
            else:
                index.insert(at, signature)
                originals[at] = signature
    return found


def shingles(text: str) -> list[str]:
    """rensa and datasketch leave this to their user."""
    words = re.findall(r"\w+", text.lower())
    runs = zip(words, words[1:], words[2:], strict=False)
    return list(map(" ".join, runs if len(words) > 2 else filter(None, [words])))
