"""How texts reach the kernel, which differs between a wheel and a build from source."""

import sys
import tracemalloc

import pytest

from stream_dedup import DocumentError, Sketcher

TEXTS = ["plain words here", "café au lait", "паром уходит в полдень", "a 🚢 at noon", "a \ud800 b"]


class Misleading(str):
    def isascii(self):
        return not super().isascii()

    def __len__(self):
        return 10**6


@pytest.mark.parametrize("text", TEXTS, ids=ascii)
def test_a_subclass_of_str_is_read_as_its_characters(text):
    sketcher = Sketcher()
    assert sketcher.sketch(Misleading(text)) == sketcher.sketch(text)


@pytest.mark.parametrize("text", TEXTS, ids=ascii)
def test_a_text_is_left_as_it_was(text):
    text *= 50
    before = sys.getsizeof(text), sys.getrefcount(text)
    Sketcher().sketch(text)
    assert (sys.getsizeof(text), sys.getrefcount(text)) == before


def test_a_long_list_is_sketched_as_its_parts_are():
    sketcher, texts = Sketcher(), [f"{TEXTS[n % 5]} {n}" for n in range(10_000)]
    parts = [sketcher.sketch_many(texts[at : at + 1000]) for at in range(0, len(texts), 1000)]
    assert list(sketcher.sketch_many(texts)) == [sketch for part in parts for sketch in part]


def test_an_error_far_into_a_long_list_has_its_position():
    with pytest.raises(DocumentError, match=r"^document 9000: expected text"):
        Sketcher().sketch_many(["a text"] * 9000 + [5])


def test_a_long_list_is_not_copied_whole():
    sketcher, texts = Sketcher(), ["паром " * 100] * 20_000
    tracemalloc.start()
    try:
        sketcher.sketch_many(texts)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2 * sum(map(len, texts))  # a copy takes four bytes a character
