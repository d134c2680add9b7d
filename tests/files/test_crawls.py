import base64
import gzip
import io
import zipfile
import zlib

import brotli
import pytest
from warcio import ArchiveIterator, StatusAndHeaders, WARCWriter

from stream_dedup.files.blocks import zstd
from tests.files.running import finish, json_lines, jsonl, run, story
from tests.pages.layouts import article

PAGE = article(1).encode()


def record(kind, url, body, content_type="", date="2025-03-01T00:00:00Z", more=()):
    head = (
        f"WARC/1.0\r\nWARC-Type: {kind}\r\nWARC-Target-URI: {url}\r\nWARC-Date: {date}\r\n"
        + "".join(f"WARC-{header}\r\n" for header in more)
        + f"Content-Type: {content_type}\r\nContent-Length: {len(body)}\r\n\r\n"
    )
    return head.encode() + body + b"\r\n\r\n"


def response(url, body, *headers, status="200 OK", media="text/html", **warc):
    head = "\r\n".join([f"HTTP/1.1 {status}", f"Content-Type: {media}", *headers, "", ""])
    return record("response", url, head.encode() + body, "application/http", **warc)


def chunked(body):
    chunks = [body[at : at + 1000] for at in range(0, len(body), 1000)]
    return b"".join(b"%x;x=y\r\n%b\r\n" % (len(chunk), chunk) for chunk in [*chunks, b""])


FIRST = response("<http://a.example/1>", PAGE)


def test_tag_mode_writes_url_time_and_text(tmp_path):
    result = run(tmp_path, FIRST + response("http://b.example/", article(1, site=2).encode()))
    assert result.outcomes == ["original", "duplicate of http://a.example/1"]
    first = result.records[0]
    assert (first["url"], first["time"]) == ("http://a.example/1", "2025-03-01T00:00:00Z")
    assert len(first["text"].split()) == 240
    assert run(tmp_path, None, "--scope-field=host").outcomes == ["original", "original"]


@pytest.mark.parametrize(
    ("body", "headers"),
    [
        (chunked(PAGE), ["Transfer-Encoding: chunked"]),
        (chunked(gzip.compress(PAGE)), ["transfer-encoding: Chunked", "Content-Encoding: gzip"]),
        (zlib.compress(PAGE), ["Content-Encoding: deflate"]),
        (zlib.compress(PAGE, wbits=-15), ["Content-Encoding: deflate"]),
        (brotli.compress(PAGE), ["Content-Encoding: br"]),
        (zstd.compress(PAGE), ["Content-Encoding: zstd"]),
        (zstd.compress(PAGE[:900]) + zstd.compress(PAGE[900:]), ["Content-Encoding: zstd"]),
        *[
            (packer.compress(PAGE[:900]) + packer.compress(PAGE[900:]) + b"\r\n", [header])
            for packer, header in [
                (gzip, "Content-Encoding: gzip"),
                (gzip, "X-Archive-Orig-Content-Encoding: gzip"),
            ]
        ],
        (CUT_SHORT := gzip.compress(PAGE)[:-30], ["Content-Encoding: gzip"]),
        (PAGE, ["Transfer-Encoding: chunked", "Content-Encoding: gzip"]),
        (PAGE, ["Content-Encoding: br"]),
        (PAGE, ["Content-Encoding: utf-8"]),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else " ".join(value),
)
def test_bodies_as_crawlers_store_them(tmp_path, body, headers):
    copy = run(tmp_path, FIRST + response("http://b.example/", body, *headers)).records[1]
    is_cut_short = body == CUT_SHORT  # it loses the end of the footer
    assert copy["dedup"]["similarity"] == (0.9999 if is_cut_short else 1)


def test_resources_and_wet_conversions_are_pages(tmp_path):
    text = "Утренний паром уйдёт на двадцать минут раньше."
    content = (
        response("a", f"<p>{text}".encode("koi8-r"), media="text/html; charset=koi8-r")
        + record("resource", "b", f"<p>{text}".encode(), "text/html")
        + record("conversion", "c", text.encode(), "text/plain")
    )
    assert run(tmp_path, content).outcomes == ["original", "duplicate of a", "duplicate of a"]


def test_the_window_runs_on_the_records_dates_and_a_bad_date_stops_no_clock(tmp_path):
    dates = ["2020-01-01T00:00:00Z", "null", "2020-01-02T00:00:00Z", "2020-02-01T00:00:00Z"]
    content = b"".join(response(f"u{n}", PAGE, date=date) for n, date in enumerate(dates))
    assert run(tmp_path, content).outcomes == ["original", *["duplicate of u0"] * 2, "original"]


@pytest.mark.parametrize("block_bytes", [999, 2**19])
def test_filter_copies_all_but_the_duplicates(tmp_path, monkeypatch, block_bytes):
    monkeypatch.setattr("stream_dedup.files.sources.BLOCK_BYTES", block_bytes)
    others = (
        record("request", "a", b"GET / HTTP/1.1\r\n\r\n")
        + response("missing", PAGE, status="404 Not Found")
        + response("video", b"WARC/1.0\r\n\r\n" * 100_000, media="video/mp4")
        + record("revisit", "a", b"")
    )
    content = FIRST + response("copy", PAGE) + others + response("copy", PAGE)
    options = "--mode=filter", "--max-record-size=200KB"
    result = run(tmp_path, content, *options)
    assert result.output == FIRST + others
    assert "7 records: 1 original, 2 duplicates, 0 empty, 0 rejected, 4 not pages" in result.stderr
    packed = run(tmp_path, content, *options, output="out.warc.gz").output
    assert len(list(ArchiveIterator(io.BytesIO(packed)))) == 5


def test_warcio_reads_what_is_filtered_from_what_it_wrote(tmp_path):
    content = io.BytesIO()
    writer = WARCWriter(content, gzip=True)
    for url, seed in [("http://a", 1), ("http://b", 1), ("http://c", 2)]:
        headers = StatusAndHeaders("200 OK", [("Content-Type", "text/html")], "HTTP/1.1")
        body = io.BytesIO(article(seed).encode())
        writer.write_record(writer.create_warc_record(url, "response", body, http_headers=headers))
    output = run(tmp_path, content.getvalue(), "--mode=filter", output="out.warc.gz").output
    urls = []
    for kept in ArchiveIterator(io.BytesIO(output), check_digests="raise"):
        kept.content_stream().read()
        assert kept.digest_checker.passed
        urls.append(kept.rec_headers["WARC-Target-URI"])
    assert urls == ["http://a", "http://c"]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (response("b", b"x" * 2**21), "larger than 1MB"),
        (response("b", gzip.compress(b"x" * 2**21), "Content-Encoding: gzip"), "larger than 1MB"),
        (response("b", brotli.compress(b"x" * 2**21, quality=1), "Content-Encoding: br"), "1MB"),
        (response("b", b"\x1f\x8b\x08\xff\x00\x01", "Content-Encoding: gzip"), "damaged"),
        (response("b", gzip.compress(gzip.compress(PAGE)), "Content-Encoding: gzip"), "twice"),
        (response("b", b"\x1f\x9d\x90\x01", "Content-Encoding: compress"), "an unknown way"),
        (response("b", b"<div>" * 600), "nested deeper"),
        (FIRST.replace(b"</html>", b"</html>ab"), "Content-Length is wrong"),
        (FIRST.replace(b"<title>News</title>", b""), "Content-Length is wrong"),
        (FIRST.replace(b"Length: ", b"Length: 9"), "Content-Length is wrong"),
        (FIRST.replace(b"Length: ", b"Length: -"), "no valid Content-Length"),
        (FIRST.replace(b"News", b"x" * 2**22), "Content-Length is wrong"),
    ],
    ids=[
        "large",
        "gzip bomb",
        "brotli bomb",
        "damaged",
        "packed twice",
        "unknown coding",
        "deep",
        "short length",
        "long length",
        "length past the end",
        "no length",
        "far too short",
    ],
)
def test_a_bad_page_is_set_aside_whole(tmp_path, bad, cause):
    options = "--mode=filter", "--max-record-size=1MB", "--rejects", tmp_path / "rejects"
    assert run(tmp_path, bad + FIRST, *options).output == FIRST
    (entry,) = json_lines((tmp_path / "rejects").read_bytes())
    assert cause in entry["error"]
    assert bad == (entry.get("record", "").encode() or base64.b64decode(entry["record_base64"]))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (FIRST + FIRST[:-100], ": truncated in record 2"),
        (FIRST + FIRST[:30], ": truncated in record 2"),
        (
            FIRST.replace(b"News", b"Longer than it was") + FIRST,
            ":1: the record's Content-Length is wrong",
        ),
        (FIRST.replace(b"Length: ", b"Length: -"), ":1: the record has no valid Content-Length"),
    ],
    ids=["body", "headers", "length", "no length"],
)
def test_a_broken_warc_is_named(tmp_path, content, cause):
    assert f"crawl.warc{cause}" in run(tmp_path, content, name="crawl.warc").stderr


def test_undated_pages_count_as_from_the_first_date(tmp_path):
    dates = ["", "", "2020-01-01T00:00:00Z", "2020-02-01T00:00:00Z"]
    result = run(tmp_path, b"".join(response(f"u{n}", PAGE, date=d) for n, d in enumerate(dates)))
    assert result.outcomes == ["original", *["duplicate of u0"] * 2, "original"]


@pytest.mark.parametrize(
    ("url", "reference"),
    [
        ("c", ["Refers-To: <urn:b>"]),
        ("c", ["Refers-To-Target-URI: <b>", "Refers-To-Date: 2025-03-01T00:00:00.000Z"]),
        ("c", ["Payload-Digest: sha1:B"]),
        ("b", []),
    ],
)
def test_a_duplicate_that_a_revisit_refers_to_is_kept_once(tmp_path, url, reference):
    page = response("b", PAGE, more=["Record-ID: <urn:b>", "Payload-Digest: sha1:B"])
    revisit, dropped = record("revisit", url, b"", more=reference), response("d", PAGE)
    result = run(tmp_path, FIRST + page + dropped + revisit * 2, "--mode=filter")
    assert result.output == FIRST + page + revisit * 2
    assert "1 record written though a duplicate" in result.stderr
    assert run(tmp_path, FIRST + revisit + page, "--mode=filter").output == FIRST + revisit + page


def test_a_revisit_that_a_kept_page_answers_restores_nothing(tmp_path):
    page = response("a", PAGE, more=["Payload-Digest: sha1:A"])
    revisit = record("revisit", "a", b"", more=["Payload-Digest: sha1:A"])
    assert run(tmp_path, page + page + revisit, "--mode=filter").output == page + revisit


@pytest.mark.parametrize("pack", [bytes, zstd.compress])
def test_a_zstd_dictionary_is_read_from_the_first_frame(tmp_path, pack):
    dictionary = zstd.train_dict([response("a", article(n).encode()) for n in range(20)], 4000)
    stored = pack(dictionary.dict_content)
    frame = b"\x5d\x2a\x4d\x18" + len(stored).to_bytes(4, "little") + stored
    content = frame + zstd.compress(FIRST, zstd_dict=dictionary) * 2
    assert run(tmp_path, content, "--mode=filter").output == FIRST


def test_wacz(tmp_path):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as package:
        package.writestr("pages/pages.jsonl", '{"text": "no page"}')
        package.writestr("archive/b.warc", response("b", PAGE))
        package.writestr("archive/a.warc.gz", gzip.compress(FIRST))
    result = run(tmp_path, content.getvalue(), name="no-suffix")
    assert result.outcomes == ["original", "duplicate of http://a.example/1"]
    assert run(tmp_path, content.getvalue(), "--mode=filter", name="in.wacz").output == FIRST
    assert (
        "in.wacz: the WACZ cannot be"
        in run(tmp_path, content.getvalue()[:-30], name="in.wacz").stderr
    )


def test_html_field(tmp_path):
    pages = [article(1), article(2), article(1, site=2), "<script>x</script>", None]
    content = jsonl({"id": number, "page": {"html": html}} for number, html in enumerate(pages))
    outcomes = run(tmp_path, content, "--html-field", "page.html").outcomes
    assert outcomes == ["original", "original", "duplicate of 0", "empty", "empty"]


def test_without_the_extra_pages_say_how_to_get_it_and_text_still_works():
    setup = "import sys; sys.modules['resiliparse'] = None"
    refused = finish("run", stdin_bytes=FIRST, setup=setup)
    assert refused.status == 2
    assert "pip install '.[crawl]'" in refused.stderr
    wet = record("conversion", "a", story(1).encode(), "text/plain")
    assert finish("run", stdin_bytes=wet, setup=setup).outcomes == ["original"]
