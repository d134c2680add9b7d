"""The kernel gives the same bits on 64-bit ARM, under qemu, and when clang compiles it.

`make check-neon` installs the tools and runs this. Its name keeps it out of `make test`.
"""

import json
import random
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest

import stream_dedup
from stream_dedup import Sketcher
from stream_dedup.features.characters import case_table, kernel_tables
from stream_dedup.features.document import Fields
from stream_dedup.features.weighted_set import WeightedSet
from stream_dedup.features.word_classes import listed_words
from stream_dedup.sketch._kernel import PATHS
from stream_dedup.sketch.settings import WEIGHTINGS, SketchSettings
from tests.specification.sketch import route, sketch_row

HERE, PACKAGE = Path(__file__).parent, Path(stream_dedup.__file__).parent
GOLDEN = [json.loads(line) for line in (HERE / "golden.jsonl").read_text().splitlines()]
FLAGS = ["-O3", "-ffp-contract=off", "-Wall", "-Werror", "-Wno-missing-braces", "-static"]
# A compiler, what runs its output, and the paths to check.
BUILDS = {
    "gcc-arm": (["aarch64-linux-gnu-gcc"], ["qemu-aarch64"], ["neon", "portable"]),
    "clang-arm": (["clang", "--target=aarch64-linux-gnu"], ["qemu-aarch64"], ["neon"]),
    "clang-native": (["clang"], [], PATHS),
}


@pytest.fixture(scope="module")
def drivers(tmp_path_factory):
    folder, sources = tmp_path_factory.mktemp("drivers"), [*PACKAGE.glob("sketch/*.c")]
    rest = [*FLAGS, f"-I{PACKAGE}", HERE / "driver.c", *sources, "-lm"]
    running = [
        subprocess.Popen([*compiler, *rest, "-o", folder / name])
        for name, (compiler, _, _) in BUILDS.items()
    ]
    assert [each.wait() for each in running] == [0] * len(BUILDS)
    return folder


@pytest.fixture(
    params=[(name, path) for name, (_, _, paths) in BUILDS.items() for path in paths], ids="-".join
)
def rows_of(request, drivers):
    name, path = request.param

    def run(settings, documents, with_facts=False, with_routes=False):
        command = [*BUILDS[name][1], drivers / name, path]
        values = [*setting_values(settings), with_facts, with_routes, len(documents)]
        values += [value for document in documents for value in document_values(document)]
        return subprocess.check_output(command, input=b"".join(map(encoded, values)))

    return run


def encoded(value):
    if isinstance(value, np.ndarray):
        return encoded(value.nbytes) + value.tobytes()
    return struct.pack("<d", value)


def setting_values(settings):
    yield from (settings.bins, settings.bits, settings.block)
    yield from (settings.scales, settings.scale_bytes, settings.row_bytes)
    yield from (settings.growth, settings.least_items, settings.typical_weight or 0)
    yield from map(settings.guard_at, ("figures", "each-field"))
    yield from (np.array(settings.seed, np.uint64), settings.reduction == "independent")
    yield from (settings.shingle, WEIGHTINGS.index(settings.weights), *kernel_tables(False, False))
    yield from (case_table(), listed_words()[0], np.array(listed_words()[1], np.uint64))


def document_values(document):
    """It is a WeightedSet, or a list of texts with their weights."""
    is_set = isinstance(document, WeightedSet)
    fields, given = ([], document) if is_set else (document, WeightedSet.from_mapping({}))
    yield len(fields)
    for text, weight in fields:
        width, kind = (0, np.uint8) if text.isascii() else (4, np.uint32)
        yield from (weight, len(text), width, np.fromiter(map(ord, text), kind))
    yield from (len(given), given.hashes, given.weights)


@pytest.mark.parametrize("case", GOLDEN, ids=lambda case: case["name"])
def test_golden_sketches(case, rows_of):
    sketcher, document = Sketcher(**case["settings"]), case["document"] or []
    if isinstance(document, dict):
        document = WeightedSet.from_mapping(document)
    elif isinstance(document, str):
        document = [(document, 1)]
    golden = sketcher.from_bytes(bytes.fromhex(case["sketch"]))
    assert rows_of(sketcher.settings, [document]) == golden.row


@pytest.mark.parametrize(
    "settings",
    [
        SketchSettings(),
        SketchSettings(samples=16, redundancy=1, reduction="independent"),
        SketchSettings(samples=200, bits=32, seed=2**64 - 1),
        SketchSettings(samples=1100, bits=2, block=5),
    ],
    ids=lambda settings: f"{settings.bins} bins",
)
def test_sets_of_every_shape_are_as_specified(settings, rows_of):
    random = np.random.default_rng(0)
    sets = [
        WeightedSet(random.integers(0, 2**64, count, np.uint64), random.lognormal(0, spread, count))
        for count in [*range(1, 40), 100, 1000, 5000]
        for spread in (0, 1, 20)
    ]
    expected = (sketch_row(s, settings) + struct.pack("<Q", route(s, settings.seed)) for s in sets)
    assert rows_of(settings, sets, with_routes=True) == b"".join(expected)


def test_texts_and_guards_are_as_in_the_installed_kernel(rows_of):
    words = ["Tide", "turns", "at", "6,", "-5.2", "C++", "e-mail", "unconstitutionalities"]
    words += ["café", "ΟΔΟΣ", "not", "two", "他今天", "การท่า"]
    draw, sketcher = random.Random(0).choices, Sketcher(require=["facts", "figures", "each-field"])
    documents = [
        [(" ".join(draw(words[:8], k=count)), 2), (" ".join(draw(words, k=count)), 1)]
        for count in range(1, 300, 7)
    ]
    expected = b"".join(each.row for each in sketcher.sketch_many(map(Fields, documents)))
    assert rows_of(sketcher.settings, documents, with_facts=True) == expected
