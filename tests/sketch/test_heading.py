import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_dedup import Deduplicator, DocumentError, Fields, Sketcher
from stream_dedup.features.document import Located, Page, site_of
from stream_dedup.features.text_options import GUARDS
from stream_dedup.sketch.sketches import join_rows, split_rows
from tests.features.texts import marked_up, text_options, texts
from tests.sketch.test_guards import refusal, words, wordy
from tests.specification.guards import guarded_row

BODY = words(0, 200)
HEADING = Sketcher(require="heading")
lines = st.lists(texts | marked_up, max_size=4).map("\n".join)
parts = st.lists(st.tuples(wordy, st.floats(0.002, 4)), max_size=5)
sites = st.sampled_from(["", "a.example", "b.example"])


def page(heading, site=""):
    return Page([(BODY, 1)], heading, site)


@settings(max_examples=200)
@given(lines, text_options)
def test_kernel_equals_specification_for_a_first_line(text, options):
    sketcher = Sketcher(16, require="heading", **options)
    assert sketcher.sketch(text).row == guarded_row(text, sketcher.settings)


@given(
    st.builds(Page, parts, lines, sites, parts) | st.builds(Located, parts, sites),
    st.none() | st.lists(st.sampled_from(GUARDS), min_size=1),
)
def test_kernel_equals_specification_for_pages(document, require):
    sketcher = Sketcher(shingle=1, require=require)
    assert sketcher.sketch(document).row == guarded_row(document, sketcher.settings)


@given(st.lists(st.integers(0, 40), min_size=4, max_size=4), sites, sites)
def test_the_check_equals_its_specification(ends, one_site, other_site):
    a, b = page(words(*ends[:2]), one_site), page(words(*ends[2:]), other_site)
    assert refusal(Sketcher(), a, b) in (None, "heading")


@pytest.mark.parametrize(
    ("a", "b", "guard"),
    [
        (page("Red Dress", "a"), page("red dress!", "a"), None),
        (page("Red Dress", "a"), page("Blue Dress", "a"), "heading"),
        (page("Red Dress", "a"), page("Blue Dress"), "heading"),
        (page("Red Dress"), page("Blue Dress"), "heading"),
        (page("PDF to Word", "a"), page("Word to PDF", "a"), "heading"),
        (page("Ferry leaves early today", "a"), page("New ferry timetable starts", "b"), None),
        (page("Ferry leaves early today", "a"), page("Library opens on Sundays", "b"), "heading"),
        (page(words(0, 60), "a"), page(words(20, 80), "b"), None),
        (page(words(0, 60), "a"), page(words(60, 120), "b"), "heading"),
        (page("Red Dress"), BODY, None),
    ],
)
def test_pages_are_guarded_by_default(a, b, guard):
    assert refusal(Sketcher(), a, b) == guard
    assert refusal(Sketcher(require="figures"), a, b) == guard


@pytest.mark.parametrize(
    ("a", "b", "guard"),
    [
        (f"Nurse\n{BODY}", f"\r\n - \nnurse\r\n{BODY} more", None),
        (f"Nurse\n{BODY}", f"Night nurse\n{BODY}", "heading"),
        (Fields([("A\nB", 1), (BODY, 1)]), Fields([("A\nC", 1), (BODY, 1)]), "heading"),
        (Fields([(None, 1), (BODY, 1)]), Fields([("A", 1), (BODY, 1)]), "heading"),
        (Located([(f"Nurse\n{BODY}", 1)], "a"), Located([(f"Night nurse\n{BODY}", 1)], "b"), None),
    ],
)
def test_texts_are_guarded_on_request(a, b, guard):
    assert refusal(HEADING, a, b) == guard
    assert refusal(Sketcher(), a, b) is None


def test_no_guards_means_none_for_pages_either_and_keeps_the_fingerprint():
    unguarded = Sketcher(require=())
    for sketcher in unguarded, pickle.loads(pickle.dumps(unguarded)):
        a, b = sketcher.sketch_many([page("Red"), page("Blue")])
        assert sketcher.refusing_guard(a, b) is None
        assert a.fingerprint == Sketcher().sketch(page("Red")).fingerprint
    assert unguarded.describe() == Sketcher().describe()


def test_only_the_main_blocks_of_a_page_have_figures():
    def priced(price, visitors):
        return Page([(f"{BODY} {price}", 0.9), (f"{visitors} online", 0.01)], "Hat")

    sketcher = Sketcher(require="figures")
    assert refusal(sketcher, priced(1000, 777), priced(1000, 888)) is None
    assert refusal(sketcher, priced(1000, 777), priced(2000, 777)) == "figures"


def test_the_guard_stays_with_its_sketch():
    sketcher = Sketcher()
    many = sketcher.sketch_many([BODY, page("Hat", "a.example"), None])
    rows = [sketch.row for sketch in many]
    assert [len(row) for row in rows] == [404, 437, 404]
    assert split_rows(many) == rows
    for copy in pickle.loads(pickle.dumps(many)), join_rows(many.settings, rows), many[:]:
        assert list(copy) == list(many)
    assert [sketcher.from_bytes(sketch.to_bytes()) for sketch in many] == list(many)
    assert [sketch.to_bytes()[3] for sketch in many] == [1, 2, 1]
    with pytest.raises(DocumentError, match="has 416 bytes, not 448"):
        sketcher.from_bytes(many[1].to_bytes()[:-32])


def test_a_stored_sketch_of_version_2_opens():
    sketcher = Sketcher(8, bits=1, scales=2)
    stored = sketcher.from_bytes(bytes.fromhex(VERSION_2))
    assert stored == sketcher.sketch(Page([("one two three", 1)], "A hat", "a.example"))


def test_a_state_keeps_the_headings(tmp_path):
    with Deduplicator(state=tmp_path) as dedup:
        dedup.add_many(["red", "blue"], [page("Red"), page("Blue")], sources=["1", None])
    with Deduplicator(state=tmp_path) as dedup:
        verdicts = dedup.check_many([page("Blue"), page("Green"), page("Red")])
    assert [verdict.duplicate_of for verdict in verdicts] == ["blue", None, "red"]


@pytest.mark.parametrize(
    ("address", "site"),
    [
        ("https://WWW.Shop.example:8443/a?b", "shop.example"),
        (" http://user@blog.shop.example./", "blog.shop.example"),
        ("shop.example/a", ""),
        ("urn:uuid:1", ""),
        ("http://[", ""),
        (None, ""),
    ],
)
def test_a_site_is_a_host(address, site):
    assert site_of(address) == site


VERSION_2 = (
    "53445302841a69851f6bc2c62fadfb14e1d00d1d000000000000f03f060000003b39"
    "1fe589faf647a297cb0bc1840000000000000000000000000000000000000000"
)


def test_a_heading_finds_a_near_copy_among_pages_that_agree_on_every_band():
    def product(number, visitors):
        return Page([(BODY, 1), (f"{visitors} are looking", 0.01)], f"Dress {number}")

    with Deduplicator() as dedup:
        dedup.add_many(range(60), [product(number, "few") for number in range(60)])
        verdicts = dedup.check_many([product(number, "many") for number in range(61)])
    assert [verdict.duplicate_of for verdict in verdicts] == [*map(str, range(60)), None]
