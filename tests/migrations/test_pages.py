"""A state of 0.2.0 still recognises its pages. That release wrote pages-2.tar.gz from PAGES."""

import json
import tarfile
import time
from pathlib import Path

import pytest

from stream_dedup import Deduplicator, Html
from stream_dedup.dedup.reclaiming import ROUND
from tests.files.running import jsonl, run, story
from tests.pages.layouts import BLANK, DESCRIPTION, UNDER_ONE_HEADLINE, UNDER_TWO_HEADLINES, page

HERE = Path(__file__).parent
PAGES = [
    *(page(layout.format(story(n, 100))) for n, layout in enumerate(UNDER_ONE_HEADLINE.values())),
    *(layout.format("Blue kettle") + DESCRIPTION for layout in UNDER_TWO_HEADLINES),
    *(path.read_text() for path in sorted(HERE.parent.glob("pages/different_pages/*/a.html"))),
    "<p>A fragment</p>",
    "<select>" + "<option>" * 100_000 + "Too slow to parse",
    *BLANK.values(),
]
RECORDS = jsonl({"id": n, "scope": n, "html": html} for n, html in enumerate(PAGES))
OPTIONS = "--html-field=html", "--scope-field=scope", "--window=forever", "--mode=feed"
EMPTY = {25, *range(29, len(PAGES))}
EXPECTED = [(None, None) if n in EMPTY else (str(n), 1) for n in range(len(PAGES))]


@pytest.fixture
def state(tmp_path):
    with tarfile.open(HERE / "pages-2.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "state"


def matches(records):
    return [(each["duplicate_of"], each["similarity"]) for each in records]


def test_run_recognises_the_stored_pages(state, tmp_path):
    for output in "first", "second":
        result = run(tmp_path, RECORDS * 3, *OPTIONS, "--state", state, output=output)
        found = [each for n, each in enumerate(result.records) if n % len(PAGES) not in EMPTY]
        assert matches(found) == [each for each in EXPECTED if each[0]] * 3


def test_so_does_the_library(state):
    with Deduplicator(state=state) as dedup:
        checked = dedup.check_many(map(Html, PAGES), scopes=map(str, range(len(PAGES))))
        verdicts = [dedup.add("x", Html(html), scope=str(n)) for n, html in enumerate(PAGES)]
    assert [(each.duplicate_of, each.similarity) for each in verdicts] == EXPECTED
    assert checked == verdicts


def test_new_pages_get_the_verdicts_of_a_new_state(state, tmp_path):
    files = sorted(HERE.parent.glob("pages/different_pages/*/*.html"))
    records = jsonl({"id": n, "scope": "new", "html": f.read_text()} for n, f in enumerate(files))
    old = run(tmp_path, records * 2, *OPTIONS, "--state", state, output="old")
    new = run(tmp_path, records * 2, *OPTIONS, output="new")
    assert [(each["status"], each["cluster"]) for each in old.records] == [
        (each["status"], each["cluster"]) for each in new.records
    ]
    assert "duplicate" in {each["status"] for each in old.records}


def test_a_page_is_read_once_when_the_earlier_originals_are_gone(state):
    def page_method():
        return json.loads((state / "stream-dedup-index.json").read_text())["settings"].get(
            "page-method"
        )

    count, now = 3 * ROUND, time.time()
    with Deduplicator(window="1s", state=state) as dedup:
        assert page_method() is None
        dedup.add_many(range(count), (f"text {n}" for n in range(count)), times=[now] * count)
    Deduplicator(state=state).close()
    assert page_method() == 2
