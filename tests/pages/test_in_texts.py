"""A whole page beside other text fields is guarded as it is alone."""

import json

import pytest

from stream_dedup import Deduplicator, Fields, Sketcher
from stream_dedup.records.options import Options
from stream_dedup.records.parser import Parser

STORY = " ".join(
    f"This hall welcomes {kind} visitors with a warm programme, and opens well before the start."
    for kind in ("young", "old", "local", "foreign", "new", "loyal", "happy", "curious")
)


def page(heading="Spring gala night", date="3 May 2025", image="red-shoe", script="a()"):
    return (
        f"<!doctype html><html><head><title>{heading}</title><script>{script}</script></head>"
        f"<body><h1>{heading}</h1><div><a href=/dates>{date}</a></div>"
        f"<main><p>{STORY}</p><img src=/{image}.jpg></main></body></html>"
    )


@pytest.mark.parametrize(
    "beside",
    [
        lambda markup: [("Events", 1), (markup, 1)],
        lambda markup: [(markup, 3), ("Events", 1)],
        lambda markup: [(markup, 1), (page("Autumn fair", "1 July 2024", "green-tent"), 1)],
    ],
)
@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"heading": "Winter organ recital"}, "original"),
        ({"date": "9 June 2026"}, "original"),
        ({"image": "blue-hat"}, "original"),
        ({"script": "b()"}, "duplicate"),
    ],
)
def test_what_keeps_a_page_keeps_it_beside_other_fields(beside, change, status):
    with Deduplicator() as deduplicator:
        deduplicator.add("a", Fields(beside(page())))
        assert deduplicator.add("b", Fields(beside(page(**change)))).status == status


def read(**options):
    record = json.dumps({"title": "Events", "body": page()}).encode()
    return Parser(Options(**options)).parse([record], str).documents[0]


def test_a_page_in_a_text_field_is_read_as_in_the_html_field():
    assert read(text_field=("title", "body")) == read(text_field=("title",), html_field="body")


def test_a_page_has_the_weight_of_its_field():
    once, twice = (Sketcher().sketch(read(text_field=(each,))) for each in ("body", "body^2"))
    assert twice.total_weight == pytest.approx(2 * once.total_weight)
