"""One random trial of each decoder. It may refuse its input with our own error, and no other."""

import gzip
import random
import shutil
import struct
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from stream_dedup import Fields, Html, Sketcher
from stream_dedup.dedup.rule import Rule
from stream_dedup.errors import DocumentError, SettingsError, StateError
from stream_dedup.features.text_options import FOLDS, GUARDS, UNITS
from stream_dedup.index.database import DEFAULT, Database, number_key
from stream_dedup.index.folder import DATABASE
from stream_dedup.index.manifest import read_slots
from stream_dedup.pages._utf8 import utf8
from stream_dedup.pages._walk import walk
from stream_dedup.pages._weights import weighted_blocks
from tests.dedup.streams import GUARDED, mixed_stream, open_engine
from tests.features.texts import PIECES, TRICKY
from tests.files.running import run
from tests.files.test_crawls import response
from tests.pages import layouts
from tests.pages.test_walk import contents
from tests.specification import pages as specification
from tests.specification import weights
from tests.specification.guards import guarded_row, row_difference

RULE = Rule(window_ms=60, renew=True)
CONTENT_GUARDS = None, "facts", "words"
EXTREMES = [
    *(struct.pack("<d", value) for value in (0, -1, 5e-324, 1e308, float("inf"), float("nan"))),
    *(struct.pack("<i", value) for value in (-(2**31), 2**31 - 1, -1)),
    *(struct.pack("<q", value) for value in (-(2**63), 2**63 - 1)),
]
TABLE = 'id,text,dedup_status\né,"an ""owl"",\nan elk",\nb,C:\\x,old\nc,C:\\x\n'.encode()
FILES = [
    ("in.csv", TABLE),
    ("in.tsv", TABLE.replace(b",", b"\t")),
    ("in.json", b'[{"id": 1, "text": ["owl", "elk"]},\n {"text": "<html><p>owl"}]'),
    ("in.warc", response("a", gzip.compress(b"<p>owl"), "Content-Encoding: gzip") * 3),
]
MARKS = [b"", b'"', b"\\", b",", b"\t", b"\n", b"\r", b"\0", b"\xe9", b"sep=\xa7\n"]


def mutate(rng: random.Random, original: bytes) -> bytes:
    """Mostly keeps the length, since a change of length is refused early."""
    data = bytearray(original)
    for _ in range(rng.choice([1, 1, 2, 30])):
        at = rng.choice(
            [rng.randint(0, len(data)), rng.randint(0, 60), max(0, len(data) - rng.randint(1, 60))]
        )
        new = rng.choice([rng.randbytes(1), rng.choice(EXTREMES)])
        data[at : at + (len(new) if rng.random() < 0.97 else rng.randint(0, 500))] = new
    return bytes(data)


def tokeniser(rng: random.Random) -> None:
    highest = rng.choice([0x7F, 0xFF, 0x3000, 0xFFFF, 0x1FFFF, sys.maxunicode])
    alphabet = [chr(rng.randint(0, highest)) for _ in range(rng.randint(1, 10))]
    alphabet += [character for character in rng.sample(TRICKY, 12) if ord(character) <= highest]
    alphabet += [piece for piece in rng.sample(PIECES, 12) if ord(max(piece)) <= highest]
    often = [rng.random() ** 4 for _ in alphabet]
    text = "".join(rng.choices(alphabet, often, k=rng.randint(0, rng.choice([5, 70, 1000]))))
    assert utf8(text) == text.encode(errors="replace"), ascii(text)
    options = {
        "unit": rng.choice(UNITS),
        "symbols": rng.random() < 0.5,
        "fold": rng.sample(FOLDS, rng.randint(0, 3)),
    }
    guard = rng.choice(CONTENT_GUARDS)
    require = [*rng.sample(GUARDS, rng.randint(0, 2)), *filter(None, [guard])]
    sketcher = Sketcher(shingle=rng.randint(1, 4), require=require, **rng.choice([{}, options]))
    cut = rng.randint(0, len(text))
    document = rng.choice([text, Fields([(text[:cut], 2), (text[cut:], 1)])])
    expected = guarded_row(document, sketcher.settings, with_facts=bool(guard))
    assert sketcher.sketch(document).row == expected, ascii(text)


def sketch_decoder(rng: random.Random) -> None:
    guard, text = rng.choice(CONTENT_GUARDS), "a B 7 " * rng.randint(0, 20)
    sizes = rng.choice([40, 256]), rng.choice([1, 2, 8, 32])
    sketcher = Sketcher(*sizes, block=rng.choice([1, 2]), require=guard)
    sketch = sketcher.sketch(rng.choice([text, Html(f"<h1>Ash</h1><p>{text}")]))
    data = mutate(rng, sketch.to_bytes())
    with suppress(DocumentError, SettingsError):
        decoded = sketcher.from_bytes(data)
        assert decoded.to_bytes() == data
        assert 0 <= (sketcher.similarity(sketch, decoded) or 0) <= 1
        assert 0 <= (sketcher.standard_error(sketch, decoded) or 0) <= 1
        for a, b in (sketch, decoded), (decoded, sketch):
            assert sketcher.difference(a, b) == row_difference(a.settings, a.row, b.row, 0.8, guard)


def page_reader(rng: random.Random) -> None:
    markup = "".join(rng.choices(layouts.PIECES, k=rng.randint(0, rng.choice([5, 60, 600]))))
    html = rng.choice([markup.encode(), mutate(rng, markup.encode())])
    layout = walk(html)
    assert contents(layout) == contents(specification.walk(html)), html
    assert not layout.texts or weighted_blocks(layout) == weights.weighted_blocks(layout), html
    selectors = rng.choice([{}, {"html_select": "p, a"}, {"html_ignore": "div, html p"}])
    sketcher = Sketcher(require=rng.choice(CONTENT_GUARDS), **selectors)
    with suppress(DocumentError):
        assert sketcher.sketch(Html(html)).total_weight >= 0


def changelog_decoder(rng: random.Random) -> None:
    stream, _, messages = _healthy_state()
    chosen = rng.randrange(len(messages))
    with open_engine(None, RULE) as engine, suppress(StateError):
        for at, message in enumerate(messages):
            engine.replay(mutate(rng, message) if at == chosen else message)
        engine.commit()
        stream.through(engine)
        engine.commit()


def stored_rows(rng: random.Random) -> None:
    """Changes a value through RocksDB, whose checksums then cannot hide it from our decoders."""
    stream, healthy, _ = _healthy_state()
    with tempfile.TemporaryDirectory() as folder:
        state = shutil.copytree(healthy.name, Path(folder, "state"))
        database = Database(state / DATABASE)
        places = [
            (family, number_key(b"", page))
            for family in sorted(database.families)
            for page in range(3)
        ]
        places += [(DEFAULT, each.as_change()[0]) for each in read_slots(database)]
        family, key = rng.choice(places)
        database.write(family, [(key, mutate(rng, *database.require(family, [key])))])
        database.close()
        with suppress(StateError), open_engine(state, RULE) as engine:
            stream.through(engine)
            engine.commit()


def file_readers(rng: random.Random) -> None:
    name, sample = rng.choice(FILES)
    content = bytearray(sample)
    for _ in range(rng.choice([1, 3, 10])):
        at = rng.randint(0, len(content))
        content[at : at + rng.choice([0, 1, 20])] = rng.choice([*MARKS, rng.randbytes(1)])
    mode, quoting = rng.choice(["tag", "filter"]), rng.choice(["auto", "backslash", "none"])
    with tempfile.TemporaryDirectory() as folder:
        options = f"--mode={mode}", f"--quoting={quoting}", f"--rejects={folder}/rejects"
        output = rng.choice(["out", "out.jsonl"])
        result = run(Path(folder), content, *options, name=name, output=output)
    assert result.status == 0 or result.stderr.splitlines()[-1].startswith("Error: ")


@cache
def _healthy_state():
    stream, folder, messages = mixed_stream(0, 60, GUARDED), tempfile.TemporaryDirectory(), []
    with open_engine(Path(folder.name), RULE, journal=True) as engine:
        for start in range(0, len(stream), 20):
            stream[start : start + 20].through(engine)
            messages += [message for _, message in engine.changelog()]
            engine.commit()
    return stream, folder, messages


TARGETS = {
    target.__name__: target
    for target in (
        tokeniser,
        page_reader,
        sketch_decoder,
        changelog_decoder,
        stored_rows,
        file_readers,
    )
}
