"""A state of 0.2.0 still recognises its pages. That release wrote pages-2.tar.gz from PAGES."""

import tarfile
from pathlib import Path

import pytest

from stream_dedup import Deduplicator, Html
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


def test_run_keeps_the_method_and_says_so_once(state, tmp_path):
    for output in "first", "second":
        result = run(tmp_path, RECORDS * 3, *OPTIONS, "--state", state, output=output)
        found = [(each["duplicate_of"], each["similarity"]) for each in result.records]
        assert found == EXPECTED * 3
        assert result.stderr.count("a new state would be safer") == 1


def test_so_does_the_library(state, caplog):
    with Deduplicator(window="forever", state=state) as dedup:
        assert dedup.add("text", "No warning yet").status == "original"
        assert not caplog.text
        verdicts = [dedup.add("x", Html(html), scope=str(n)) for n, html in enumerate(PAGES)]
    assert [(each.duplicate_of, each.similarity) for each in verdicts] == EXPECTED
    assert caplog.text.count("a new state would be safer") == 1


def test_a_new_state_has_the_new_method(tmp_path):
    for output in "first", "second":
        result = run(tmp_path, RECORDS, *OPTIONS, "--state", tmp_path / "state", output=output)
        assert result.records and "safer" not in result.stderr
    assert '"page-method": 2' in (tmp_path / "state/stream-dedup-index.json").read_text()
