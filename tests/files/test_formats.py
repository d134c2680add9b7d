"""However a file was saved, it gives the verdicts of a clean one."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import zipfile

import pytest

from stream_dedup.files.blocks import zstd
from tests.files.running import invoke, json_lines, jsonl, run, story

FIRST = f'Le café “près” de l\'hôtel, [{{"fermé\\"}} {story(1)}'
RECORDS = [
    {"id": "é1", "text": FIRST},
    {"id": "b", "text": story(2), "more": [{"deep": [1, "]"]}]},
    {"id": "c", "text": f"{FIRST} à Noël"},
]
CLEAN = jsonl(RECORDS)
TEXT = CLEAN.decode()
PACKERS = {"gzip": gzip, "zstd": zstd, "bzip2": bz2, "xz": lzma}
FORMS = {
    **{
        name: TEXT.encode(name)
        for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    },
    "marks of joined files": b"".join(line.encode("utf-8-sig") for line in TEXT.splitlines(True)),
    "CRLF": CLEAN.replace(b"\n", b"\r\n"),
    "CR": CLEAN.replace(b"\n", b"\r"),
    "blank lines": b"\n \n" + CLEAN.replace(b"\n", b"\n\r\n\t\n"),
    "no last newline": CLEAN.rstrip(),
    "no newlines": CLEAN.replace(b"\n", b""),
    "array": json.dumps(RECORDS).encode(),
    "pretty array in UTF-16": json.dumps(RECORDS, indent=2).replace("\n", "\r\n").encode("utf-16"),
    "pretty objects": "\n".join(json.dumps(record, indent=2) for record in RECORDS).encode(),
    "packed twice": gzip.compress(gzip.compress(CLEAN)),
    "padded gzip": gzip.compress(CLEAN) + bytes(100),
    **{name: packer.compress(CLEAN) for name, packer in PACKERS.items()},
    **{f"joined {n}": p.compress(CLEAN[:99]) + p.compress(CLEAN[99:]) for n, p in PACKERS.items()},
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    result = run(tmp_path_factory.mktemp("clean"), CLEAN)
    assert result.outcomes == ["original", "original", "duplicate of é1"]
    return result.records


@pytest.mark.parametrize("block_bytes", [5, 2**19])
@pytest.mark.parametrize("form", FORMS)
def test_form(tmp_path, monkeypatch, clean, form, block_bytes):
    monkeypatch.setattr("stream_dedup.files.sources.BLOCK_BYTES", block_bytes)
    result = run(tmp_path, FORMS[form], name="no-suffix")
    assert result.records == clean
    assert "Warning" not in result.stderr


@pytest.mark.parametrize("encoding", ["windows-1252", "mac-roman", "gb18030", "utf-16"])
def test_a_given_encoding(tmp_path, clean, encoding):
    result = run(tmp_path, TEXT.encode(encoding), "--encoding", encoding)
    assert result.records == clean
    assert "Warning" not in result.stderr


@pytest.mark.parametrize(("before", "options"), [(CLEAN, []), (b"\n" * 3, ["--encoding=utf8"])])
def test_a_stray_byte_in_utf8_is_a_bad_record(tmp_path, before, options):
    result = run(tmp_path, before + b'{"text": "caf\xe9"}\n', *options)
    assert "in.jsonl:4: not UTF-8: byte 14 is 0xe9" in result.stderr


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        *[(p.compress(CLEAN)[:-9], f"the {n} data is truncated") for n, p in PACKERS.items()],
        *[
            (p.compress(CLEAN) + b"junk" * 9, f"the {n} data is damaged")
            for n, p in PACKERS.items()
        ],
        (FORMS["array"][:-1], "the JSON array is truncated"),
        (FORMS["utf-16"][:-1], "not valid utf-16"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_file_is_named_even_with_rejects(tmp_path, content, cause):
    result = run(tmp_path, content, "--rejects", tmp_path / "rejects")
    assert (result.status, result.output) == (1, None)
    assert f"in.jsonl: {cause}" in result.stderr


def test_a_bad_element_of_an_array_spoils_no_other(tmp_path):
    content = b'[\n {"text": "owl"},\n 7,\n {\n  "text": "cut,\n  "n": 1\n },\n {"text": "owl"}]'
    result = run(tmp_path, content, "--rejects", tmp_path / "rejects")
    assert result.outcomes == ["original", f"duplicate of {tmp_path}/in.jsonl:2"]
    assert [entry["line"] for entry in json_lines((tmp_path / "rejects").read_bytes())] == [3, 4]


@pytest.mark.parametrize("first", [b'{"text": "cut', b"[1, 2]", b"{", b"# a comment"])
def test_a_bad_first_line_does_not_change_the_format(tmp_path, clean, first):
    result = run(tmp_path, first + b"\n" + CLEAN, "--rejects", tmp_path / "rejects")
    assert result.records == clean
    assert "1 rejected" in result.stderr


def archive(opener, add):
    content = io.BytesIO()
    with opener(content) as opened:
        add(opened)
    return content.getvalue()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("Parquet", b"PAR1\x15\x04\x15\x10"),
        ("application/octet-stream", b"Obj\x01\x04\x14avro.codec"),
        ("pdf", b"%PDF-1.7\n"),
        ("XML", b'<?xml version="1.0"?>\n<rows/>'),
        ("zip", archive(lambda f: zipfile.ZipFile(f, "w"), lambda z: z.writestr("a", CLEAN))),
        (
            "tar",
            archive(
                lambda f: tarfile.open(fileobj=f, mode="w:gz"),  # noqa: SIM115
                lambda t: t.addfile(tarfile.TarInfo("a")),
            ),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unsupported_format_is_named(tmp_path, name, content):
    result = run(tmp_path, content, "--rejects", tmp_path / "rejects")
    assert result.status == 1
    assert name in result.stderr.rpartition("in.jsonl: this is")[2]


def test_lines(tmp_path):
    content = b'red fox\r\n\r\n{"a\r\nRed  fox!\r\n'
    tagged = run(tmp_path, content, "--format", "lines")
    assert [record["text"] for record in tagged.records] == ["red fox", '{"a', "Red  fox!"]
    assert tagged.outcomes[2] == f"duplicate of {tmp_path}/in.jsonl:1"
    assert run(tmp_path, content, "--format=lines", "--mode=filter").output == b'red fox\r\n{"a\r\n'


def test_a_folder_of_texts_and_pages(tmp_path):
    files = {
        "a.txt": FIRST.encode("utf-16"),
        "b/c.HTML.gz": gzip.compress(f"<nav>Home</nav><p>{FIRST}</p>".encode("cp1252")),
        "b/d.txt": b"",
        "e.txt": CLEAN,
        "f.png": b"\x89PNG",
        ".hidden.txt": b"owl",
    }
    (tmp_path / "in/b").mkdir(parents=True)
    for name, content in files.items():
        (tmp_path / "in" / name).write_bytes(content)
    result = run(tmp_path, None, name="in")
    assert result.outcomes == ["original", f"duplicate of {tmp_path}/in/a.txt", "empty", "original"]
    assert "skipped 1 of its files: f.png" in result.stderr
    kept = run(tmp_path, None, "--mode=filter", name="in").records
    assert len(kept) == 3
    assert kept[0] == {"id": f"{tmp_path}/in/a.txt", "text": FIRST}


def test_a_lone_text_file_of_several_lines_needs_a_format(tmp_path):
    result = run(tmp_path, b"owl\nowl\n", name="posts.txt")
    assert (result.status, "--format text, or --format lines" in result.stderr) == (1, True)
    assert run(tmp_path, None, "--format=text", name="posts.txt").outcomes == ["original"]
    assert run(tmp_path, b"owl\n", name="posts.txt").outcomes == ["original"]


def test_inputs_of_different_forms_share_only_a_feed(tmp_path):
    (tmp_path / "a.jsonl").write_bytes(CLEAN)
    (tmp_path / "b.csv").write_text(f"id,text\nd,{story(2)}\n")
    command = "run", tmp_path / "a.jsonl", tmp_path / "b.csv", "--output", tmp_path / "out"
    assert "use --mode feed" in invoke(*command).stderr
    assert invoke(*command, "--mode=feed").exit_code == 0
    assert json_lines((tmp_path / "out").read_bytes())[3]["duplicate_of"] == "b"


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (b"ORC\ttext\n1\towl\n", []),
        (b"PAR1\ttext\n1\towl\n", []),
        (b"GIF89a is a format\n", ["--format=lines"]),
        (b"%PDF-1.7 is another\n", ["--format=lines"]),
    ],
)
def test_text_that_starts_like_another_format(tmp_path, content, options):
    assert run(tmp_path, content, "--mode=feed", *options, name="in").outcomes == ["original"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Паром уходит в полдень", "cp1251"),
        ("Prom odpływa w południe, jeśli pogoda będzie dobra", "cp1250"),
        ("来月から、北の島へ向かう朝のフェリーの時刻表が変わります", "cp932"),
    ],
)
def test_another_code_page_is_read_rightly_and_a_filter_keeps_its_bytes(tmp_path, text, encoding):
    line = f'{{"text": "{text}"}}\n'.encode(encoding)
    assert run(tmp_path, line * 2, "--mode=filter").output == line
    assert run(tmp_path, line).records[0]["text"] == text
    assert run(tmp_path, text.encode(encoding), "--format=lines").records[0]["text"] == text


def test_an_encoding_in_doubt_stops_the_run(tmp_path):
    result = run(tmp_path, b'{"text":"\x81"}\n\xe9 neither\n')
    assert "in.jsonl:1: not UTF-8" in result.stderr
    assert (result.status, "--encoding names another" in result.stderr) == (1, True)


@pytest.mark.parametrize(("name", "status"), [("r.csv", 2), ("r.db", 2), ("r.json", 0), ("r", 0)])
def test_rejects_never_get_another_formats_name(tmp_path, name, status):
    assert run(tmp_path, b'{"text": "owl"}\noops\n', "--rejects", tmp_path / name).status == status
    assert (tmp_path / name).exists() == (status == 0)


@pytest.mark.parametrize(
    ("content", "possible"), [(b'{"text": "owl"}', "jsonl"), (b"id,text\n1,owl", "csv or jsonl")]
)
def test_a_refused_suffix_is_told_the_formats_that_would_do(tmp_path, content, possible):
    refused = run(tmp_path, content, name="in", output="o.parquet")
    assert f"is written as {possible}, not as parquet" in refused.stderr


@pytest.mark.parametrize("name", ["o.parquet", "o.csv.gz", "o.TSV", "o.warc", "o.xlsx"])
def test_json_lines_never_get_another_formats_name(tmp_path, name):
    result = run(tmp_path, CLEAN, "--output", tmp_path / name)
    assert (result.status, name in result.stderr) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["in.jsonl"]


@pytest.mark.parametrize(
    ("content", "options"), [(b"text\nowl\nowl\n", []), (b"owl\nowl\n", ["--format=lines"])]
)
def test_any_input_becomes_json_lines_if_the_name_says_so(tmp_path, content, options):
    kept = run(
        tmp_path, content, "--mode=filter", *options, name="in.csv", output="o.jsonl"
    ).records
    assert [record["text"] for record in kept] == ["owl"]


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        *[(word, "cp1252") for word in ["café", "it’s", "£5", "“año”", "São", "Müller", "naïve"]],
        *[(word, "cp1252") for word in ["10µg", "5±2", "40 m³", "¾ cup", "1½lb", "US€5", "Brontë"]],
        *[(word, "cp1250") for word in ["młody", "był", "ľad"]],
        *[(word, "cp1250") for word in ["Dvořák", "Łódź", "południe", "Győr"]],
        *[("Москва", "cp1251"), ("Αθήνα", "cp1253"), ("İstanbul", "cp1254"), ("Rīga", "cp1257")],
        *[("東京", "cp932"), ("北京", "gb18030"), ("서울", "cp949"), ("Müller", "mac-roman")],
        *[("Jeżeli", "cp1250"), ("određena", "cp1250"), ("bağlı", "cp1254"), ("Takım", "cp1254")],
        *[("pašalinti", "cp1257"), ("信箱", "big5"), ("GERÄT", "mac-roman"), ("à", "mac-roman")],
    ],
)
def test_one_foreign_word_in_english_is_read_rightly_or_refused(tmp_path, word, encoding):
    text = f"The ferry leaves at noon from {word}, weather permitting, and returns."
    result = run(tmp_path, f'{{"text": "{text}"}}\n'.encode(encoding))
    if result.status and encoding != "cp1252":
        assert "--encoding names another" in result.stderr
    else:
        assert result.records[0]["text"] == text


@pytest.mark.parametrize(
    "text",
    [
        "Il traghetto è partito, ma non è arrivato, e non è più possibile sapere dove è andato.",
        "The ferry leaves at noon\nÉmile waits on the quay.",
        "We ship to Kénitra, Paraíso, Žiri, Vendée, Ariège, Bahía, Copán and Jönköping.",
    ],
)
def test_ordinary_western_text_is_read(tmp_path, text):
    content = jsonl([{"text": text}]).decode().encode("cp1252")
    assert run(tmp_path, content).records[0]["text"] == text


@pytest.mark.parametrize("words", [["Slavonië", "privésleutel", "België"], ["sé", "è", "Chocò"]])
def test_western_words_are_never_taken_for_another_code_page(tmp_path, words):
    text = " ".join(f"The ferry leaves at noon from {word}, weather permitting." for word in words)
    result = run(tmp_path, f'{{"text": "{text}"}}\n'.encode("cp1252"))
    if result.status:
        assert "--encoding names another" in result.stderr
    else:
        assert result.records[0]["text"] == text
