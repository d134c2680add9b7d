"""The routes of a `serve` that judges, on one service that the tests share."""

import itertools
import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from urllib.parse import quote

import msgspec
import pytest
from playwright.sync_api import expect

from stream_dedup import Deduplicator, Html
from tests.kafka.corpus import text
from tests.serve.serving import page, serving
from tests.views.browser import HOSTILE, open_tab

TOKEN = "s3cret"
_seeds = itertools.count()


def new_text(words=200):
    return text(next(_seeds), words)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("serve") / "state", "--jobs", 2, token=TOKEN) as service:
        yield service
        service.stop()


@pytest.mark.parametrize("repeats", [1, 80], ids=["small", "in several children"])
def test_a_batch_gets_the_verdicts_of_the_library(service, repeats):
    sent, documents = [], []
    for _ in range(repeats):
        story, weights = new_text(), dict.fromkeys(new_text(9).split(), 1.5)
        texts = [story, f"{story} cut \ud83d", "", None]
        sent += [*({"text": each} for each in texts), *[{"features": weights, "text": None}] * 2]
        documents += [*texts, weights, weights]
        if repeats > 1:
            for title, url in ("Red", "a"), ("Red", "b"), ("Red hat", "a"), ("Red hat", "c"):
                sent.append({"html": page(title, story[::-1]), "url": f"http://{url}.example/"})
                documents.append(Html(sent[-1]["html"], sent[-1]["url"]))
    ids = [f"{repeats}-{n}" for n in range(len(sent))]
    with Deduplicator() as library:
        expected = library.add_many(ids, documents)
    answer = service.post(
        "add", documents=[{"id": id, **d} for id, d in zip(ids, sent, strict=True)]
    )
    events = [{"id": id, **msgspec.to_builtins(v)} for id, v in zip(ids, expected, strict=True)]
    assert answer["verdicts"] == events == service.post("verdicts", ids=ids)["verdicts"]
    assert {each["status"] for each in events} == {"original", "duplicate", "empty"}


def test_check_remembers_nothing_and_scopes_are_apart(service):
    story = new_text()
    assert service.post("check", text=story)["id"] is None
    assert service.post("check", id=7, text=story)["status"] == "original"
    assert service.document("7") is None
    assert service.post("add", id=7, text=story, scope="u\u0308")["id"] == "7"
    asked = [{"text": story, "scope": "\u00fc"}, {"text": story}, {"text": story}]
    verdicts = service.post("check", documents=asked)["verdicts"]
    assert [each["duplicate_of"] for each in verdicts] == ["7", None, None]
    assert service.post("add", documents=[]) == {"verdicts": []}


def test_of_copies_that_race_one_is_the_original(service):
    stories = [new_text() for _ in range(10)]

    def add(number):
        story = stories[number // 8]
        content = {"text": story} if number < 40 else {"html": page("Race", story)}
        return service.post("add", id=f"race-{number}", **content)

    with ThreadPoolExecutor(16) as clients:
        verdicts = list(clients.map(add, range(80)))
    for first in range(0, 80, 8):
        copies = verdicts[first : first + 8]
        [original] = [each["id"] for each in copies if each["status"] == "original"]
        assert {each["duplicate_of"] for each in copies} == {None, original}
        assert service.pages(copies[0]["cluster"])[0][0] == original


def test_a_retry_with_a_source_is_harmless(service):
    sent = {"id": "retried", "text": new_text(), "source": "queue:1"}
    first = service.post("add", **sent)
    assert service.post("add", **sent) == first
    assert service.pages(first["cluster"]) == [["retried"]]


def test_clusters_collapsing_and_forgetting(service):
    story, ids = new_text(), ["http://z.example/?a=1", "y", "x", "w", "v"]
    [cluster] = {service.post("add", id=id, text=story)["cluster"] for id in ids}
    assert service.post("add", id=ids[0], text=story)["status"] == "original"
    assert service.pages(cluster, 2) == [ids[:2], ids[2:4], ids[4:]]
    assert service.pages(cluster, 5) == [ids]
    assert service.collapse("x", "new", ids[0])["kept"] == ["x", "new"]
    assert service.collapse("x", "new", ids[0], prefer="original")["kept"] == [ids[0], "new"]

    for id in ids[0], "x":
        path = f"/v1/documents/{quote(id, safe='')}"
        assert service.request("DELETE", path) == (200, {"forgotten": id})
        assert service.request("DELETE", path)[0] == 404
    assert service.post("check", text=story)["status"] == "original"
    service.post("add", id="y", text=new_text())
    assert service.pages(cluster) == [["w", "v"]]
    for query in "limit=0", "limit=x", "cursor=xyz":
        assert service.request("GET", f"/v1/clusters/{cluster}?{query}")[0] == 400
    assert service.request("POST", "/v1/collapse", '{"ids": [], "prefer": "x"}')[0] == 400
    assert service.request("DELETE", "/v1/documents/%FF")[0] == 404


def test_the_longest_id_can_be_read_and_forgotten(service):
    id = "🙂" * 16_000
    assert service.post("add", id=id, text=new_text()) == service.document(id)
    assert service.request("DELETE", f"/v1/documents/{quote(id)}")[0] == 200


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"text": "a"}, "no id"),
        ({"id": "a"}, "give one of text, html and features"),
        ({"id": "a", "text": "a", "html": "a"}, "give one of"),
        ({"id": True, "text": "a"}, "id: Expected"),
        ({"id": "\ud83d", "text": "a"}, "surrogate"),
        ({"id": "a" * 16_001, "text": "a"}, "id: Expected str of length <= 16000"),
        ({"id": "a", "text": 1}, "text: Expected str"),
        ({"id": "a", "text": "a", "time": "soon"}, "time must be"),
        ({"id": "a", "text": "a", "time": float("nan")}, "time must be"),
        ({"id": "a", "features": {"x": -1}}, "the weight of 'x'"),
        ({"id": "a", "features": {"x": "1"}}, "features"),
        ("a", "Expected object"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_document_is_named_and_nothing_of_its_batch_is_stored(service, bad, cause):
    story = new_text(2000)
    for count in 1, 40:
        documents = [{"id": "good", "text": story}] * count + [bad, {"id": "good", "text": story}]
        status, answer = service.request("POST", "/v1/add", json.dumps({"documents": documents}))
        assert (status, answer["position"]) == (400, count)
        assert answer["error"].startswith(f"documents[{count}]: ")
        assert cause in answer["error"]
    assert service.post("check", text=story)["status"] == "original"
    assert service.document("good") is None
    status, answer = service.request("POST", "/v1/add", json.dumps(bad))
    assert (status, list(answer)) == (400, ["error"])
    assert cause in answer["error"]


@pytest.mark.parametrize("pages", [1, 3])
def test_a_body_that_a_child_decodes_gets_the_same_answers(service, pages):
    def check(body, padding):
        return service.request("POST", "/v1/check", json.dumps(body) + " " * padding)

    known = {"html": page("Large", new_text())}
    service.post("add", id=f"large-{pages}", **known)
    documents = [*[known] * pages, {"text": "cut \ud83d"}, {"features": {"x": 1}}]
    bad = [{"text": 1}, {"features": {"x": -1}}]
    bodies = [known, {"documents": documents}, {"documents": [{}] * 1001}, *bad]
    bodies += [{"documents": [*documents, each]} for each in bad]
    answers = [check(body, 3 * 2**20) for body in bodies]
    assert answers == [check(body, 0) for body in bodies]
    assert [status for status, _ in answers] == [200, 200, 413, 400, 400, 400, 400]
    assert answers[0][1]["duplicate_of"] == f"large-{pages}"


@pytest.mark.parametrize("route", ["/v1/add", "/v1/check"])
def test_the_token_and_the_limits_apply(service, route):
    for body, status, cause in [
        (b"", 400, "not JSON"),
        (b'{"id": "a", "text": "\xff"}', 400, "not JSON"),
        (b'{"other": ' + b"[" * 100_000, 400, "not JSON"),
        (b'{"documents": [], "scope": "a"}', 400, "scope belongs in each"),
        (json.dumps({"documents": [{}] * 1001}), 413, "1001 documents are more than 1000"),
        (b" " * (16 * 2**20 + 1), 413, "over 16MB"),
    ]:
        found, answer = service.request("POST", route, body)
        assert found == status
        assert cause in answer["error"]
    assert service.request("POST", route, b"{}", {})[0] == 401
    assert service.request("DELETE", "/v1/documents/a", None, {})[0] == 401
    assert service.request("GET", route) == (405, {"error": "use POST"})


def test_an_overloaded_service_asks_for_a_retry_and_recovers(service):
    size = 16 * 2**20 - 2**15
    head = f"POST /v1/add HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {TOKEN}\r\n"
    start = f"{head}Content-Length: {size + 1}\r\n\r\n".encode() + b" " * size
    body = json.dumps({"id": "waits", "text": new_text(20_000).ljust(2**21)})
    with ExitStack() as uploads:
        for _ in range(4):
            uploads.enter_context(socket.create_connection(("127.0.0.1", service.port))).sendall(
                start
            )
        service.wait_for(lambda: service.metric("pending_bytes") > 4 * size)
        status, answer = service.request("POST", "/v1/add", body)
        assert (status, "overloaded" in answer["error"]) == (503, True)
        assert service.collapse("a", "b")["kept"] == ["a", "b"]
    service.wait_for(lambda: service.metric("pending_bytes") == 0)
    assert service.request("POST", "/v1/add", body)[1]["status"] == "original"


def test_metrics_count_documents_and_the_status_page_hides_their_ids(service):
    names = "records_total", "similarity_count", "index_originals", "commits_total"
    before, story = [*map(service.metric, names)], new_text()
    service.post("add", documents=[{"id": f"private-{n}", "text": story} for n in range(3)])
    after = map(service.metric, names)
    assert [b - a for a, b in zip(before, after, strict=True)] == [3, 2, 1, 1]
    status, content = service.get("/")
    assert (status, "Duplicate share" in content, "private-" in content) == (200, True, False)


@pytest.mark.browser
def test_the_status_page(tmp_path):
    with serving(tmp_path / "state") as service, open_tab() as tab:
        story = new_text()
        service.post("add", documents=[{"id": id, "text": story} for id in (HOSTILE, "copy")])
        tab.page.goto(f"http://127.0.0.1:{service.port}/")
        expect(tab.page.locator("#share dd")).to_have_text(["50.0%", "1 of 2 judged"])
        expect(tab.page.locator("#originals .big")).to_have_text("1")
        assert tab.rows("Recent matches")[0][:2] == ["copy", HOSTILE]
        tab.check_fits_a_phone_in_light_and_dark()
        tab.check_is_sealed()
