import numpy as np
import pytest

from stream_dedup import Sketcher
from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.matching import hashes as hashed_names
from stream_dedup.dedup.rule import Rule
from stream_dedup.index._native import BandTable, fill_bloom, new_lines, pass_bloom, sort_hashed
from stream_dedup.index.sizing import choose_banding
from tests.dedup.streams import SKETCHER, open_engine


def test_the_default_bands():
    banding = choose_banding(Sketcher().settings, 0.8)
    assert (banding.bands, banding.band_samples, banding.every_scale) == (18, 7, False)


@pytest.mark.parametrize("threshold", [0.25, 0.4, 0.5, 0.65, 0.8, 0.9, 0.97])
@pytest.mark.parametrize("subset", [True, False], ids=["subset", "same weight"])
def test_a_pair_at_the_threshold_is_a_candidate(threshold, subset):
    """A subset has the most distant scales that a match can have."""
    pairs, rng = 1000, np.random.default_rng(1)
    hashes = rng.integers(0, 2**63, 3 * pairs, dtype=np.uint64)
    rest = (1 - threshold) / 2
    weights = [[threshold, rest, rest], [threshold, 0, 0]]
    if not subset:
        weights = [[threshold, rest, 0], [threshold, 0, rest]]
    sizes = rng.uniform(1, 1000, (pairs, 1))
    offsets = np.arange(0, 3 * pairs + 1, 3)
    sides = [SKETCHER.sketch_hashed(hashes, (sizes * each).ravel(), offsets) for each in weights]
    scopes = np.arange(pairs).astype(str).tolist()
    for stored, sought in sides, sides[::-1]:
        with open_engine(None, Rule(threshold)) as engine:
            engine.judge(Batch(scopes, stored, scopes))
            search = engine._index().search(sought, hashed_names(scopes, pairs), [0] * pairs)
            # Three standard errors under 97%.
            assert len(search.candidates(False)) >= 954


@pytest.mark.parametrize(("folded", "most_false"), [(False, 0.0005), (True, 0.013)])
def test_a_filter_passes_all_its_keys_and_few_others(folded, most_false):
    keys = np.random.default_rng(1).integers(1, 2**40, 400_000, dtype=np.uint64) << np.uint64(24)
    present, absent = np.split(keys, 2)
    lines = new_lines(len(present) * 20 // 1024 * 2)
    fill_bloom(present, lines, len(lines), 0)
    if folded:
        lines = lines[::2] | lines[1::2]
    assert len(pass_bloom(present, lines, len(lines), 0)) == len(present)
    assert len(pass_bloom(absent, lines, len(lines), 0)) < most_false * len(absent)


def test_a_table_gives_up_the_newest_seventeen_of_each_key_by_ranges():
    keys = np.random.default_rng(1).integers(1, 2**40, 500).tolist()
    last = 2**40 - 1  # its entries spill from the last line into the first
    entries = [key << 24 | place for place, key in enumerate([last] * 30 + keys)]
    table = BandTable(700)
    table.add(np.array(entries, np.uint64))
    for count in 1, 7:
        ranges = [(at * 2**64 // count, (at + 1) * 2**64 // count - 1) for at in range(count)]
        found = [e for a, b in ranges for e in table.around(a, b).tolist() if e and a <= e <= b]
        assert sorted(found) == sorted(entries[13:])


@pytest.mark.parametrize("count", [0, 1, 2, 1000])
@pytest.mark.parametrize("highest", [0, 5, 2**40, 2**64 - 1])
@pytest.mark.parametrize("outlier", [[], [2**64 - 1]])  # which crowds the others together
def test_sorting_by_counting_equals_sorting(count, highest, outlier):
    words = np.random.default_rng(1).integers(0, highest, count, np.uint64, endpoint=True)
    words = np.append(words, np.array(outlier, np.uint64))
    assert sort_hashed(words).tolist() == sorted(words.tolist())
