"""The guard's part for pages, against its plain twin."""

from hypothesis import given, settings
from hypothesis import strategies as st
from xxhash import xxh64_hexdigest

from stream_dedup import Sketcher
from stream_dedup.features.document import Page
from stream_dedup.sketch.parts import Part
from tests.features.texts import marked_up, text_options, texts
from tests.specification.guards import guarded_row, row_difference

VOCABULARY = ["the", "ferry", "May", "June", "7", "12", "1.5", "中", "éa", "x9", "a b c d e f g h"]
phrases = st.lists(st.sampled_from(VOCABULARY), max_size=30).map(" ".join)
headlines = st.sampled_from(["", "Ferry", "The ferry leaves at nine", "The ferry is back in June"])


def pages(text, headline):
    return st.builds(
        Page,
        st.sampled_from(["Ann sails", "Tom sails"]).map(lambda main: [(main, 1)]),
        headline,
        st.sampled_from(["", "a.example", "b.example"]),
        title=headline,
        own_texts=st.lists(text, max_size=3),
        images=st.lists(text, max_size=3),
    )


@settings(max_examples=300)
@given(pages(texts | marked_up | phrases, texts | marked_up | headlines), text_options)
def test_the_part_equals_its_specification(page, options):
    sketcher = Sketcher(16, require="facts", **options)
    assert sketcher.sketch(page).row == guarded_row(page, sketcher.settings, with_facts=True)


@settings(max_examples=400)
@given(pages(phrases, headlines), pages(phrases, headlines), st.sampled_from(["facts", "words"]))
def test_the_comparison_equals_its_specification(earlier, later, guard):
    sketcher = Sketcher(16, require=guard)
    a, b = sketcher.sketch_many([earlier, later])
    assert sketcher.difference(a, b) == row_difference(a.settings, a.row, b.row, 0.8, guard)


def test_the_stored_bytes_never_change():
    page = Page(
        [("The ferry leaves at nine", 1), ("On 5 May, £1.50", 0.1)],
        "The ferry leaves at nine",
        title="The ferry leaves at nine | Harbour",
        own_texts=["The ferry leaves at nine", "On 5 May, £1.50"],
        images=["ferry.jpg"],
    )
    stored = Sketcher(require="facts").sketch(page).parts[Part.SURROUNDINGS]
    assert xxh64_hexdigest(stored) == "48dc526bf54f6bcb"
