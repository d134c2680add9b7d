"""Which pages match under the default settings."""

import pickle
from pathlib import Path

import pytest

from stream_dedup import Sketcher
from stream_dedup.errors import DocumentError, SettingsError
from stream_dedup.features.document import Html
from stream_dedup.pages.reader import PageReader
from tests.files.running import story
from tests.pages.layouts import (
    BLANK,
    BLANK_WITH_A_HEADING,
    DESCRIPTION,
    UNDER_ONE_HEADLINE,
    UNDER_TWO_HEADLINES,
    article,
    page,
    paragraphs,
)

CASES = Path(__file__).with_name("different_pages")
SKETCHER, READER = Sketcher(), PageReader()


def read(markup, url=None):
    return READER(Html(markup, url))


def similarity(first, second, reader=READER):
    return SKETCHER.exact_similarity(reader(Html(first)), reader(Html(second)))


def match(first, second, urls=(None, None)):
    a, b = SKETCHER.sketch_many(map(read, (first, second), urls))
    return similarity(first, second) >= 0.8 and not SKETCHER.refusing_guard(a, b)


def test_surroundings_neither_hide_a_copy_nor_join_two_stories():
    assert similarity(article(1, site=1), article(1, site=2)) > 0.95
    assert similarity(article(1), article(2)) < 0.1


def test_adverts_inside_a_story_do_not_hide_a_copy_unless_they_are_most_of_it():
    def with_advert(seed, words):
        return page(f'<article>{paragraphs(1)}<p class="ad">{story(seed, words)}</p></article>')

    assert match(with_advert(1, 100), with_advert(2, 100))
    assert not match(with_advert(1, 300), with_advert(2, 300))


@pytest.mark.parametrize(
    "wrapping",
    ['<div class="sidebar">{}</div><p>Imprint</p>', "<p>Imprint</p><footer>{}", "<nav>{}"],
)
def test_stories_in_odd_places_are_told_apart(wrapping):
    first, second = (page(wrapping.format(paragraphs(seed))) for seed in (1, 2))
    assert similarity(first, second) < 0.7
    assert match(first, first.replace("/imprint", "/legal"))


def test_short_posts_among_much_boilerplate_are_told_apart():
    boilerplate = f'<div class="sidebar">{paragraphs("terms", 10)}</div>'
    first, second = (page(f"<article>{story(n, 15)}</article>{boilerplate}") for n in (1, 2))
    assert similarity(first, second) < 0.75


@pytest.mark.parametrize("words", [10, 150])
@pytest.mark.parametrize("opening", ["My partner baked cookies.", "How do I enable JavaScript?"])
def test_posts_that_read_like_notices_are_told_apart(opening, words):
    def post(seed):
        rules = f"<aside><p>{story('rules', 80)}</p></aside>"
        return page(f"<h1>Help board</h1><main><p>{opening} {story(seed, words)}</p></main>{rules}")

    assert match(post(1), post(1))
    assert similarity(post(1), post(2)) < 0.75


@pytest.mark.parametrize("case", sorted(CASES.iterdir()), ids=lambda case: case.name)
def test_different_pages_that_are_easily_taken_for_copies(case):
    first, second = (path.read_text() for path in sorted(case.iterdir()))
    assert not match(first, second)


@pytest.mark.parametrize("layout", UNDER_ONE_HEADLINE.values(), ids=UNDER_ONE_HEADLINE)
def test_content_is_compared_wherever_it_lies_even_under_one_headline(layout):
    first, second = (layout.format(story(seed, 100)) for seed in (1, 2))
    assert similarity(page(first), page(second)) < 0.76
    assert match(page(first, site=1), page(first, site=2))


@pytest.mark.parametrize("layout", UNDER_TWO_HEADLINES)
def test_one_text_under_two_headlines_is_two_pages(layout):
    first, second = (layout.format(name) + DESCRIPTION for name in ("Blue kettle", "Red teapot"))
    assert not match(first, second)
    assert match(first, first + "<footer>Printed today</footer>")


def titled(headline, signature="Acme"):
    return f"<title>{headline} - {signature}</title><main><h1>{headline}</h1>{DESCRIPTION}"


def test_a_retitled_page_is_a_copy_only_on_another_site():
    pages = titled("Blue kettle with a lid"), titled("Blue pot with no lid")
    assert match(*pages, ("https://a.example/1", "https://b.example/1"))
    assert not match(*pages, ("https://a.example/1", "http://www.a.example/2"))
    assert not match(*pages)


def test_a_title_that_confirms_the_heading_is_left_out():
    assert read(titled("Blue kettle", "Manual 1.2")).heading == "Blue kettle"
    assert read("<title>Kettle | Acme</title><h1>Product</h1>").heading == "Product\nKettle | Acme"


@pytest.mark.parametrize(
    "layout",
    [
        "<title>Acme Shop - {0}</title><header><h1>Acme Shop</h1></header><main><h2>{0}</h2>",
        "<title>{0} at Acme Shop</title><header><h1>Acme Shop</h1></header><h2>{0}</h2>",
        "<title>{0} | Kitchen | Acme</title><h1>Kitchen</h1><main><h2>{0}</h2>",
        "<title>Acme Shop</title><header><h1>Acme Shop</h1></header><main><h1>{0}</h1>",
    ],
)
def test_the_name_of_a_site_or_section_does_not_hide_the_heading(layout):
    first, second = (layout.format(name) + DESCRIPTION * 3 for name in ("Blue kettle", "Red pot"))
    assert read(first).heading.endswith("\nBlue kettle")
    assert not match(first, second)


def test_a_page_matches_its_bare_text():
    document = read(titled("Blue kettle"))
    assert document.text.startswith("Blue kettle\nAcme sells this kettle")
    assert SKETCHER.exact_similarity(document, document.text) > 0.9


def test_a_page_can_come_from_another_process():
    document = read(titled("Blue kettle"), "https://a.example")
    assert pickle.loads(pickle.dumps(document)) == document


def test_links_and_images_are_the_text_of_a_feed_summary():
    link = '<a href="/{0}">{0} wins a prize</a> submitted by a reader'
    image = '<img src="a.png" alt="{0} on a roof"><p>New comic!</p>'
    for summary in link, image:
        assert similarity(summary.format("Rye loaf"), summary.format("Grey cat")) < 0.7
    assert match(*['<a href="/x">Ferry leaves earlier</a>'] * 2)


def test_the_order_of_a_table_s_cells_counts():
    def table(step):
        rows = ("".join(f"<td>{(row + step * at) % 31}" for at in range(6)) for row in range(31))
        return f"<h1>Times</h1><table><tr>{'<tr>'.join(rows)}</table>"

    assert similarity(table(1), table(2)) < 0.2


@pytest.mark.parametrize("kind", BLANK | BLANK_WITH_A_HEADING)
def test_a_page_without_real_text_is_empty(kind):
    assert read((BLANK | BLANK_WITH_A_HEADING)[kind]).parts == ()


@pytest.mark.parametrize(
    "layout",
    [
        '<div class="product tag-cookie"><h1>Oat Rounds</h1><p>{}</p></div>',
        '<div class="has-footer"><div class="menu-open"><h1>Oats</h1></div><p>{}</p></div>',
        '<h1>Oats</h1><section class="margin-bottom-none"><p>{}</p></section>',
        '<h1>Oats</h1><ul><li><a href="/oats">{}</a></ul>',
        "<main><h2>Oats</h2><p>{}</p></main>",
    ],
)
def test_a_page_with_a_heading_and_text_of_its_own_is_not_empty(layout):
    assert story(1, 15) in dict(read(page(layout.format(story(1, 15)))).blocks)


@pytest.mark.parametrize("title", ["Acme: Oat Rounds", "Oat Rounds | Acme"])
def test_a_heading_needs_no_tag_if_the_title_confirms_it(title):
    content = f"<div>Acme</div><div>Oat Rounds</div><p>{story(1, 15)}</p>"
    assert story(1, 15) in dict(read(page(content, head=f"<title>{title}</title>")).blocks)


def test_readings_are_not_text():
    assert read("<p><ruby>駅<rp>(</rp><rt>えき</rt><rp>)</rp></ruby>の近く").text == "駅の近く"


def test_what_the_guard_sees_besides_the_main_blocks():
    document = read(
        page(
            f'<main><h1>Fair</h1>{paragraphs(1)}<img src="https://cdn.example/a/2026/fair.jpg?v=3">'
            '<img data-src="../show?id=7"><div class="ad">Buy<img src="offer.png"></div></main>'
            '<aside>5 May<img src="other.png"></aside><template><p>Sold out</p></template>'
        )
    )
    assert document.other_text == "5 May\n\nSold out"
    assert document.images == ("2026", "fair.jpg", "id=7", "show")


def test_a_fragment_is_its_text():
    assert read("<p>Red <b>f</b>ox &amp;\n owl\ud83d</p>").text == "Red fox & owl?"


def test_selected_elements_count_alone_and_in_full():
    def shop(seed, price):
        offer = f'<div class="offer">Now <span class="offer">{price} pounds</span></div>'
        return f"<h1>Hat</h1><main>{paragraphs(seed)}</main><footer>{offer}</footer>"

    reader = PageReader(select=".offer, #none")
    assert reader(Html(shop(1, 5))).blocks == (("Now 5 pounds", 1),)
    assert reader(Html(shop(1, 5))).heading == "Hat"
    assert reader(Html(article(1))) == read(article(1))


def test_ignored_elements_do_not_count():
    def thread(seed):
        return f'<main>{paragraphs("post")}<div class="x"><p class="x">{story(seed, 200)}</div>'

    assert similarity(thread(1), thread(2)) < 0.7
    assert similarity(thread(1), thread(2), PageReader(ignore=".x")) == 1
    assert PageReader(ignore="*")(Html(thread(1))).parts == ()


@pytest.mark.parametrize("selector", ["p[", "", "p), (a", "\ud83d"])
def test_a_bad_selector_is_refused(selector):
    with pytest.raises(SettingsError, match="html-ignore must be a CSS selector"):
        PageReader(ignore=selector)


@pytest.mark.parametrize(
    "unit", ["<div>", "<b>x", "<span><div></span>", "<table><td>", "<ul><li>", "<div/>", "<svg><g>"]
)
def test_deep_nesting_is_rejected(unit):
    with pytest.raises(DocumentError, match=r"deeper than 512 levels \(--max-depth\)"):
        read(unit * 100_000)


@pytest.mark.parametrize(
    "markup",
    [
        "<p " + " ".join(f"a{n}" for n in range(100_000)) + ">",
        "".join(f"<body a{n}>" for n in range(100_000)),
        "".join(f"<p><b id={n}></p>" for n in range(20_000)),
        "<select>" + "<option>" * 100_000,
        "<div>" * 500 + "<p>" * 100_000,
        "".join(f"<p><user{n}@example.org>" for n in range(30_000)),
        "".join(f"<p a{n}>" for n in range(30_000)),
        "<p>          " * 250_000,
    ],
    ids=[
        *("attributes", "bodies", "open formatting", "options", "wide and deep"),
        *("names of tags", "names of attributes", "elements"),
    ],
)
def test_markup_that_takes_a_parser_too_much_is_only_stripped(markup):
    text = read(f"<nav>menu</nav><script>x</script>{markup}caf&eacute;").text
    assert text.split() == ["menu", "café"]
