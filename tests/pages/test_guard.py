"""What the default guard makes of pages."""

from pathlib import Path

import pytest

from stream_dedup import Deduplicator, Html
from stream_dedup.pages.reader import PageReader
from tests.files.running import run

CASES = Path(__file__).with_name("cases")
HERE, ELSEWHERE = "https://a.example/2", "https://b.example/1"
PROSE = [
    "The old harbour office opens its doors for a guided walk through the rooms where pilots once "
    "waited for the tide, with stories of storms, wrecks and rescues along the coast.",
    "Visitors climb the signal tower, look through the brass telescope and handle the flags that "
    "were used to call ships in, before coming down again for tea in the boat shed.",
    "The walk is suitable for children, but the stairs are steep and narrow, so please wear sturdy "
    "shoes and leave large bags with the staff at the entrance.",
    "All the money goes towards the repair of the roof, which volunteers have been patching for "
    "many winters while they search for a lasting way to pay for new slates.",
]
BODY = "".join(f"<p>{each}</p>" for each in PROSE)
RED = "red kettle, linen apron, oak board, stone mortar and glass jar"
BLUE = "blue teapot, wool mitt, steel whisk, clay bowl or copper ladle"


def page(inside="", outside="", heading="A walk through the harbour office", site="Harbour"):
    return (
        f"<title>{heading} | {site}</title><main><h1>{heading}</h1>{BODY}{inside}</main>{outside}"
    )


def verdicts(*pages, url=HERE, **options):
    documents = [Html(pages[0], "https://a.example/1"), *(Html(each, url) for each in pages[1:])]
    with Deduplicator(**options) as dedup:
        return dedup.add_many(range(len(pages)), documents)


def outcome(first, second, **options):
    verdict = verdicts(first, second, **options)[1]
    return verdict.difference or verdict.status


@pytest.mark.parametrize(
    ("case", "status"),
    [
        ("category-pages", "original"),
        ("comic-strips", "original"),
        ("streamed-events", "original"),
        ("cookie-class", "duplicate"),
        ("furigana", "duplicate"),
    ],
)
def test_cases(tmp_path, case, status):
    content = (CASES / f"{case}.jsonl").read_bytes()
    result = run(tmp_path, content, "--html-field=html", "--id-field=url", "--mode=feed")
    assert [each["status"] for each in result.records] == ["original", status]


@pytest.mark.parametrize("url", [HERE, None])
@pytest.mark.parametrize(
    ("layout", "first", "second", "difference"),
    [
        (page(outside="<aside>{}</aside>"), "Sunday 5 May", "Sunday 12 May", "numbers"),
        (page(outside="<aside>{}</aside>"), "On 1 May", "On 1 June", "numbers"),
        (page(outside='<aside class="margin-bottom">{}</aside>'), "£5", "£8", "numbers"),
        (page(outside="<aside>{}</aside>"), RED, BLUE, "passage"),
        (page(outside="<div hidden>{}</div>"), RED, BLUE, "passage"),
        (page(outside="<template><p>{}</p></template>"), RED, BLUE, "passage"),
        (page('<img src="/photos/{}.jpg">'), "tower", "tower-2", "names"),
        (page('<img src="/{}/cover.jpg">'), "tower", "shed", "names"),
        (page('<img src="blank.gif" data-src="/show?id={}">'), "7", "8", "names"),
        (page('<iframe src="https://films.example/{}"></iframe>'), "tower", "shed", "names"),
        (page("<p>The walk is led by {}, a pilot for many years.</p>"), "Ann", "Tom", "names"),
    ],
)
def test_a_page_of_one_site_that_says_something_else_is_kept(
    layout, first, second, difference, url
):
    pages = layout.format(first), layout.format(second)
    assert outcome(*pages, url=url) == difference
    for today in (), "heading":
        assert outcome(*pages, url=url, require=today) == "duplicate"


@pytest.mark.parametrize(
    ("layout", "first", "second"),
    [
        (page(outside="<nav>{}</nav>"), f"1 {RED}", f"2 {BLUE}"),
        (page(outside='<div class="footer">{}</div>'), f"1 {RED}", f"2 {BLUE}"),
        (page(outside='<div class="cookie-banner">{}</div>'), f"1 {RED}", f"2 {BLUE}"),
        (page('<div class="ad">{0}<img src="{0}.png"></div>'), f"1 {RED}", f"2 {BLUE}"),
        (page(outside="<aside>Back to {}</aside>"), "all walks", "the sale"),
        (page(outside="<aside>{}</aside>"), "", f"5 May {RED}"),
        (page(outside='<img src="/{}.png">'), "spring", "summer"),
        (page('<img src="{}">'), "../img/a.jpg?v=1", "https://cdn.example/s/img/a.jpg?v=2"),
    ],
)
def test_furniture_and_trifles_do_not_keep_a_page(layout, first, second):
    assert outcome(layout.format(first), layout.format(second)) == "duplicate"


def test_text_that_moves_out_of_the_main_blocks_is_no_difference():
    layout = page("<{0}>Led by Ann Lee on 5 May.</{0}><{1}>Photographs by Tom Hill, 2019.</{1}>")
    pages = layout.format("p", "form"), layout.format("form", "p")
    assert ["Ann" in PageReader()(Html(each)).text for each in pages] == [True, False]
    assert outcome(*pages) == "duplicate"


def test_two_dates_that_each_list_the_other_are_two_pages():
    layout = page("<p>The walk starts at the gate on {} May.</p>", "<aside>Also on {} May</aside>")
    assert outcome(layout.format(5, 12), layout.format(12, 5)) == "numbers"


def test_the_stricter_guard_allows_no_replaced_word():
    pages = (page(outside=f"<aside>Back to all {each}</aside>") for each in ("walks", "tours"))
    assert outcome(*pages, require="words") == "words"
    pages = credited("Star"), credited("Post")
    assert outcome(*pages, url=ELSEWHERE, require="words") == "names"


def test_pages_that_differ_only_in_an_image_have_a_cluster_each():
    found = verdicts(*(page(f'<img src="{name}.jpg">') for name in "abba"))
    assert [each.duplicate_of for each in found] == [None, None, "1", "0"]
    assert found[3].cluster == found[0].cluster != found[1].cluster == found[2].cluster


def credited(name, **parts):
    return page(f"<p>This page is brought to you by {name}.</p>", f"<aside>{name} 1", **parts)


def test_a_story_on_another_site_is_a_copy_whatever_surrounds_it():
    pages = credited("Northern Star"), credited("Evening Post", site="Post")
    assert outcome(*pages, url=ELSEWHERE) == "duplicate"


@pytest.mark.parametrize("heading", ["", "Privacy Policy", "Terms and Conditions"])
def test_a_heading_that_any_site_may_have_does_not_make_a_copy(heading):
    first = credited("Acme", heading=heading, site="")
    assert outcome(first, credited("Wick", heading=heading, site=""), url=ELSEWHERE) == "names"
    assert outcome(first, first + RED, url=ELSEWHERE) == "duplicate"


def test_under_another_heading_the_main_blocks_decide():
    first, second = (page(heading=f"A walk through {town} harbour") for town in ("Leith", "Wick"))
    assert outcome(first, second, url=ELSEWHERE) == "names"
