import gzip
import json
import re
from typing import get_args

import pytest
from click.testing import CliRunner

from stream_dedup import Deduplicator
from stream_dedup.cli.main import cli
from stream_dedup.dedup.verdict import Difference
from stream_dedup.records.options import Options
from stream_dedup.tuning.comparison import Comparison
from stream_dedup.tuning.diff import DIFFERENCES
from tests.tuning.command import stream_dedup
from tests.tuning.notices import write

A = " ".join(f"w{n}" for n in range(42))
B = A.replace("w20 ", "other ")  # three of the forty shingles change


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def invoke(*arguments):
    return CliRunner().invoke(cli, ["compare", *arguments], catch_exceptions=False)


def figures(*arguments):
    return json.loads(invoke("--json", *arguments).stdout)


def test_it_shows_the_figures_the_verdict_and_the_diff():
    exact, estimate, verdict, _, diff = stream_dedup("compare", A, B).stdout.splitlines()
    found = figures(A, B)
    assert found["exact"] == pytest.approx(37 / 43)
    assert abs(found["estimate"] - 37 / 43) < 3 * found["standard_error"] < 0.07
    assert found["status"] == "duplicate"
    assert [(h["a"], h["b"]) for h in found["diff"] if not h["same"]] == [("w20 ", "other ")]
    assert exact == "Exact similarity  0.8605"
    assert f"{found['estimate']:.4f} ± {found['standard_error']:.4f}" in estimate
    assert verdict.endswith("duplicate: after A, B is dropped at --threshold 0.80")
    assert diff == A.replace("w20", "[-w20-]{+other+}")


def test_options_change_the_figures_and_the_verdict():
    assert figures(A, B, "--threshold", "0.95")["status"] == "original"
    assert figures(A, B, "--shingle", "1")["exact"] == pytest.approx(41 / 43)


def test_the_verdict_is_the_filters_and_a_surprising_one_is_explained():
    surprises = 0
    for seed in range(12):
        a, b = A.replace("w", f"s{seed}w"), B.replace("w", f"s{seed}w")
        with Deduplicator(threshold=0.86) as dedup:
            _, verdict = dedup.add_many([0, 1], [a, b])
        comparison = Comparison(a, b, Options(threshold=0.86))
        assert comparison.verdict == verdict
        assert (", since the" in comparison.as_text()) == (verdict.status == "original")
        surprises += verdict.status == "original"
    assert 0 < surprises < 12


def test_files_of_every_kind_give_what_their_texts_give(tmp_path):
    (tmp_path / "a.md").write_text(A, "utf-16")
    (tmp_path / "a.txt.gz").write_bytes(gzip.compress(A.encode()))
    (tmp_path / "a.json").write_text(json.dumps({"id": 1, "text": A}, indent=2))
    (tmp_path / "a.html").write_text(f"<html><nav><a href=/>Home</a></nav><article><p>{A}")
    (tmp_path / "record").write_text(json.dumps({"body": A}))
    expected = figures(A, B)
    for name in "a.md", "a.txt.gz", "a.json":
        assert figures(name, B) == expected, name
    page = figures("a.html", B)
    assert (page["diff"], page["exact"]) == (
        expected["diff"],
        pytest.approx(expected["exact"], 1e-3),
    )
    assert figures("record", B, "--text-field", "body") == expected
    assert json.loads(stream_dedup("compare", "--json", "-", B, input=A).stdout) == expected


def test_it_says_why_a_look_alike_is_kept():
    assert invoke(f"{A} up 5", f"{A} up 700").stdout.splitlines()[2:4] == [
        "Verdict           original: after A, B is kept at --threshold 0.80, "
        "by --require facts; --require none drops it",
        "Difference        numbers: each text has a number that the other lacks",
    ]
    assert figures("up 5", "up 700").keys().isdisjoint({"guard", "difference"})


@pytest.mark.parametrize(
    ("a", "b", "flags", "guard", "difference"),
    [
        ("up 5", "up 700", "", "facts", "numbers"),
        ("up 4.5", "up 700", "--preset news", "figures", "numbers"),
        ("up 5", "up 700", "--require none", None, None),
        ("said Ada", "said Grace", "", "facts", "names"),
        ("it is so", "it is not so", "", "facts", "negation"),
        ("a large dog", "a big dog", "", None, None),
        ("a large dog", "a big dog", "--require words", "words", "words"),
        ("", "again and " * 20, "--threshold 0.4", "facts", "addition"),
        ("again and " * 20, "", "--threshold 0.4", None, None),
    ],
)
def test_it_gives_the_verdict_of_run_and_names_the_guard(tmp_path, a, b, flags, guard, difference):
    texts = f"{A} {a}", f"{A} {b}"
    path = write(tmp_path / "in.jsonl", [{"id": 1, "text": text} for text in texts])
    feed = stream_dedup("run", path, "--mode=feed", *flags.split())
    event, found = json.loads(feed.stdout.splitlines()[1]), figures(*texts, *flags.split())
    assert found["status"] == event["status"] == ("original" if guard else "duplicate")
    assert found.get("difference") == event.get("difference") == difference
    assert found.get("guard") == guard


def test_every_difference_is_explained():
    assert DIFFERENCES.keys() == set(get_args(Difference))


def test_it_says_when_a_field_keeps_a_record(tmp_path):
    for question in "who", "when":
        (tmp_path / f"{question}.json").write_text(json.dumps({"context": A, "question": question}))
    options = "--text-field=context", "--text-field=question", "--require=each-field"
    found = figures("who.json", "when.json", *options)
    assert (found["guard"], found["difference"]) == ("each-field", "field")


def test_it_says_when_a_text_is_dropped_as_part_of_another():
    arguments = A, A[: A.index("w30")], "--contained", "0.9"
    assert "dropped at --threshold 0.80, by --contained: " in invoke(*arguments).stdout
    assert figures(*arguments)["contained"] > 0.9


def test_it_shows_what_was_compared_of_two_pages(tmp_path):
    for name in "Kettle", "Teapot":
        menu = "".join(f"<li>Shelf {number}" for number in range(9))
        html = f"<title>{name}</title><nav>{menu}</nav><main><h1>{name}</h1><p>{A}</p></main>"
        (tmp_path / f"{name}.html").write_text(html)
    shown = invoke("Kettle.html", "Teapot.html").stdout
    assert "by --require heading; --require none drops it\nDifference        heading: " in shown
    assert re.search(r'Heading of B +"Teapot"\n +Share +Weight +Text\n.*% +0.002 +Shelf 0', shown)
    assert re.search(r"9\d\.\d% +1.000 +w0 w1 .*…\n.*% +3 other blocks", shown)
    assert "[-Kettle-]{+Teapot+}\nw0 w1" in shown
    compared = figures("Kettle.html", "Teapot.html")["pages"]["a"]
    assert (compared["headline"], compared["story"]) == (["Kettle"], f"Kettle\n{A}")
    assert compared["rest"].splitlines() == [block["text"] for block in compared["blocks"][:9]]
    assert sum(block["share"] for block in compared["blocks"]) == pytest.approx(1, 0.01)
    assert figures("Kettle.html", "Teapot.html", "--require", "none")["status"] == "duplicate"


def test_it_marks_the_light_text_for_which_a_page_is_kept(tmp_path):
    for day in 14, 21:
        details = f'<aside><ul><li><a href="/calendar">June {day}</a></ul></aside>'
        html = f"<title>Fair</title><main><h1>Fair</h1><p>{A}</p></main>{details}"
        write(tmp_path / f"{day}.json", [{"id": f"https://town.example/{day}", "html": html}])
    found = figures("14.json", "21.json", "--html-field=html")
    assert "June" not in found["pages"]["a"]["story"]
    assert found["difference"] == "numbers"
    assert [(h["a"], h["b"]) for h in found["diff"] if not h["same"]] == [("14", "21")]


def test_a_missing_estimate_is_explained():
    assert "none: no words in A or B\nVerdict           empty" in invoke("", "?!").stdout
    assert "none: one is several times the size" in invoke(A, "w1 w2 w3").stdout
    assert figures("", A) | {"diff": None} == {
        "exact": 0.0,
        "estimate": None,
        "standard_error": None,
        "threshold": 0.8,
        "status": "original",
        "diff": None,
        "diff_complete": True,
    }


def test_terminal_escapes_stay_data():
    text = "red \x1b[31m title \x1b]0;x\x07 back\r\x9b2J \u202eright \udcff"
    shown = Comparison(text, text, Options()).as_text().splitlines()[-1]
    assert shown == r"red \x1b[31m title \x1b]0;x\x07 back\r\x9b2J \u202eright \udcff"
    assert figures(text, text)["diff"] == [{"same": True, "a": text, "b": text}]


def test_what_a_terminal_cannot_show_is_spelled_out():
    shown = CliRunner("latin-1").invoke(cli, ["compare", "é 雨", "é 雪"]).stdout
    assert shown.endswith("é [-\\u96e8-]{+\\u96ea+}\n")


def test_a_long_text_is_measured_whole_and_shown_in_part():
    words = " ".join(map(str, range(120_000)))
    shown = Comparison(words, words.replace(" 110000 ", " "), Options()).as_text()
    assert "Exact similarity  0.9999" in shown
    assert "[… 99,976 words …]" in shown
    assert shown.endswith("The diff covers the first 100,000 words; the figures cover all.")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["one.txt", A], 1, "one.txt: no such file; to compare it as a text, add --literal"),
        ([A, "texts/two"], 1, "texts/two: no such file"),
        (["two.jsonl", A], 1, "two.jsonl has several records"),
        (["bad.jsonl", A], 1, "bad.jsonl:1: field 'text' is a number"),
        ([".", A], 2, ". is a folder"),
        (["-", "-"], 2, "only one of A and B"),
    ],
)
def test_mistakes_are_named(tmp_path, arguments, status, message):
    (tmp_path / "two.jsonl").write_text('{"text": "a"}\n{"text": "b"}\n')
    (tmp_path / "bad.jsonl").write_text('{"text": 1}\n')
    result = invoke(*arguments)
    assert result.exit_code == status
    assert message in result.stderr
    assert invoke("--literal", *arguments).exit_code == 0
