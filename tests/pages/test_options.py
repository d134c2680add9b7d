"""Pages through the command and the library."""

import pytest

from stream_dedup import Deduplicator, DocumentError, Fields, Html, SettingsError, Sketcher
from tests.files.running import jsonl, run, story
from tests.pages.layouts import DESCRIPTION, article, paragraphs

KETTLE, POT = (
    f"<title>{name}</title><h1>{name}</h1>{DESCRIPTION}" for name in ("Blue kettle", "Blue pot")
)


def outcomes(tmp_path, records, *options):
    return run(tmp_path, jsonl(records), "--mode=feed", *options).outcomes


@pytest.mark.parametrize(
    ("ids", "urls", "options", "is_copy"),
    [
        (["https://a.example/1", "https://a.example/2"], [None] * 2, [], False),
        (["https://a.example/1", "https://b.example/1"], [None] * 2, [], True),
        (["https://a.example/1", "https://b.example/1"], [None] * 2, ["--url-field=url"], True),
        (["1", "2"], ["https://a.example", "https://b.example"], [], False),
        (["1", "2"], ["https://a.example", "https://b.example"], ["--url-field=url"], True),
        (["1", "2"], ["https://a.example", None], ["--url-field=url"], False),
        (["1", "2"], [None] * 2, ["--require=figures"], False),
        (["1", "2"], [None] * 2, ["--require=none"], True),
    ],
)
def test_a_retitled_page_is_a_copy_only_on_another_site(tmp_path, ids, urls, options, is_copy):
    records = [
        {"id": id, "url": url, "html": html}
        for id, url, html in zip(ids, urls, (KETTLE, POT), strict=True)
    ]
    found = outcomes(tmp_path, records, "--html-field=html", *options)
    assert found == ["original", f"duplicate of {ids[0]}" if is_copy else "original"]


def test_texts_have_sites_too(tmp_path):
    ids = ["https://a.example/1", "https://a.example/2", "https://b.example/1"]
    texts = [f"{title} nurse\n{story(1)}" for title in ("Night", "Day", "Night shift")]
    records = [{"id": id, "text": text} for id, text in zip(ids, texts, strict=True)]
    assert outcomes(tmp_path, records, "--require=heading")[1:] == [
        "original",
        f"duplicate of {ids[0]}",
    ]
    with Deduplicator(require="heading") as many, Deduplicator(require="heading") as singly:
        for verdicts in many.add_many(ids, texts), map(singly.add, ids, texts):
            assert [each.duplicate_of for each in verdicts] == [None, None, ids[0]]


def test_the_library_reads_a_page_as_the_command_does(tmp_path):
    html = KETTLE + "<p>Très bon café</p>"
    state = tmp_path / "state"
    record = {"id": "https://a.example/1", "html": html}
    assert outcomes(tmp_path, [record], "--html-field=html", "--state", state) == ["original"]
    with Deduplicator(state=state) as dedup:
        for markup in html, html.encode(), ('<meta charset="latin1">' + html).encode("latin1"):
            assert dedup.check(Html(markup)).similarity == 1
        assert dedup.check(Html(POT)).status == "original"
        assert dedup.check(Html(POT, "https://b.example/")).status == "duplicate"
        assert dedup.add("https://b.example/", Html(POT)).status == "duplicate"
        assert dedup.add_many(["https://b.example/"], [Html(POT)])[0].status == "duplicate"


def test_a_bad_page_is_named_by_its_position():
    with pytest.raises(DocumentError, match="document 1: HTML nested deeper"):
        Sketcher().sketch_many([Html(KETTLE), Html("<div>" * 600)])
    with pytest.raises(DocumentError, match="a page must be text or bytes, not NoneType"):
        Html(None)


def test_selectors_are_options_that_a_state_records(tmp_path):
    records = [
        {"id": n, "html": f"<main>{paragraphs(1)}<div data-live>{paragraphs(n + 2)}</div></main>"}
        for n in range(2)
    ]
    state = "--html-field=html", "--state", tmp_path / "state"
    assert outcomes(tmp_path, records, "--html-field=html") == ["original"] * 2
    for option in ["--html-ignore=[data-live]", *state], ["--html-select=main > p", *state[:1]]:
        assert outcomes(tmp_path, records, *option) == ["original", "duplicate of 0"]
    assert (
        "html-ignore is [data-live] there" in run(tmp_path, b"", *state, "--html-ignore=b").stderr
    )
    with Deduplicator(state=state[2], html_ignore="[data-live]") as dedup:
        assert dedup.check(Html(records[1]["html"])).duplicate_of == "0"
    assert "must be a CSS selector" in run(tmp_path, b"", "--html-select=p[").stderr
    with pytest.raises(SettingsError, match="html-select must be a CSS selector, not 'p\\['"):
        Deduplicator(html_select="p[")


def test_text_fields_come_before_a_page(tmp_path):
    titles = "Ferry is back", "Ferry is late", "Ferry is back", None
    records = [{"id": n, "title": each, "body": article(1)} for n, each in enumerate(titles)]
    records += [{"id": 4, "title": "Only a title"}, {"id": 5, "title": "Only a title", "body": ""}]
    for guard in [], ["--require=each-field"]:
        assert outcomes(tmp_path, records, "--text-field=title", "--html-field=body", *guard) == [
            *("original", "original", "duplicate of 0", "original", "original", "duplicate of 4")
        ]


def test_a_page_given_as_text_is_a_page_to_run(tmp_path):
    texts = [*map(story, range(300)), "\n" + article(1), "<HTML lang=en>", "<b>not a page</b>"]
    records = [{"id": n, "text": text} for n, text in enumerate(texts)]
    result = run(tmp_path, jsonl(records))
    assert (result.outcomes[-3:], "Warning" in result.stderr) == (
        ["original", "empty", "original"],
        False,
    )


SHELL = '<nav>Home</nav><main>Loading...</main><script src="app.js"></script>'
WALL = "<main><h1>Before you continue</h1><p>We use cookies. Please accept them.</p></main>"


@pytest.mark.parametrize("markup", [SHELL, WALL])
@pytest.mark.parametrize("selector", [{"html_select": "main"}, {"html_ignore": "script, style"}])
def test_walls_and_shells_are_empty_with_selectors_too(markup, selector):
    with Deduplicator(**selector) as dedup:
        assert dedup.add(1, Html(markup)).status == "empty"


def test_a_title_alone_does_not_join_bodies_that_cannot_be_read(tmp_path):
    bodies = SHELL, WALL, '<img src="monday.jpg">', '<img src="tuesday.jpg">'
    records = [{"id": n, "title": "Today", "body": each} for n, each in enumerate(bodies)]
    assert outcomes(tmp_path, records, "--text-field=title", "--html-field=body") == ["empty"] * 4


@pytest.mark.parametrize("options", [[], ["--text-field=title"]])
def test_only_records_without_the_field_are_said_to_lack_it(tmp_path, options):
    def stderr(others):
        records = [{"title": "Ferry", "body": article(1)}, *[others] * 3]
        return run(tmp_path, jsonl(records), "--html-field=body", *options).stderr

    assert "lack the field" not in stderr({"title": "Sign in", "body": WALL})
    assert "3 of 4 records lack the field" in stderr({"index": {}})


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--require=none", "--threshold=0.3"],
        ["--unit=char", "--shingle=1", "--fold=numbers"],
        ["--contained=0.8"],
        ["--text-field=summary"],
    ],
    ids=" ".join,
)
def test_a_page_that_cannot_be_parsed_matches_only_an_exact_repeat(tmp_path, options):
    towns = "".join(f"<option>{story(n, 1)}" for n in range(15_000))
    pages = [f"<h1>News</h1><p>{story(n, 30)}</p><select>{towns}</select>" for n in (1, 2, 1)]
    records = [{"id": n, "summary": story(0), "html": html} for n, html in enumerate(pages)]
    found = outcomes(tmp_path, records, "--html-field=html", *options)
    assert found == ["original", "original", "duplicate of 0"]


@pytest.mark.parametrize("wrap", [str, lambda html: Fields([("A shop", 1), (html, 1)])])
def test_a_whole_page_in_a_text_is_read_as_one_unless_it_is_code(wrap):
    script = " ".join(f"call{n}();" for n in range(3000))
    pages = [
        wrap(f"<!doctype html><script>{code}</script><main><p>{story(seed, 100)}</main>")
        for code, seed in [(script, 1), (script, 2), ("other();", 1)]
    ]
    with Deduplicator(require=()) as dedup, Deduplicator(preset="code") as code:
        assert [each.duplicate_of for each in dedup.add_many(["a", "b", "c"], pages)] == [
            None,
            None,
            "a",
        ]
        assert dedup.add("d", pages[1]).duplicate_of == "b"
        assert [each.duplicate_of for each in code.add_many(["a", "b", "c"], pages)] == [
            None,
            "a",
            None,
        ]
