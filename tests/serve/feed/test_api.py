"""The HTTP interface, on one replica that the tests share."""

import gzip
import json
import os
import socket
from collections import Counter

import pytest
from jsonschema import validate
from openapi_spec_validator import validate as validate_openapi

from tests.kafka.broker import require_java, shared_broker
from tests.kafka.driver import PATIENCE, Driver
from tests.serve.feed.replica import OPENAPI, ROOT, Feed, event, verdict

pytestmark = pytest.mark.kafka

TOKEN = "s3cret-Token"
AUTHORIZED = {"Authorization": f"Bearer {TOKEN}"}
ODD_IDS = [
    "https://example.org/a/b?page=2&q=x+y#top",
    "https://example.org/a%20b/../c//d/",
    "100%",
    "%2F",
    'two\nlines "<b>" \x00\x1b',
    "{id}",
    "Zürich 東京 🙂",
    "x" * 2000,
]


@pytest.fixture(scope="module")
def replica(tmp_path_factory):
    require_java()
    folder = tmp_path_factory.mktemp("serve")
    with Driver(shared_broker().address) as kafka, Feed(kafka, folder) as feed:
        feed.create(3)
        feed.produce(
            *(event("a", 1), event("a2", 1, "a"), event("a3", 1, "a")),
            *(event("b", 2), event("17", 2, "b"), event("blank", None), event("void", None)),
            *(event(id, 3) for id in ODD_IDS),
        )
        options = "--max-ids", 20, "--max-body-size", "4KB", "--log-level", "debug"
        replica = feed.start(*options, env=os.environ | {"STREAM_DEDUP_TOKEN": TOKEN})
        replica.token = TOKEN
        yield replica.wait_until_ready()
        replica.stop()


def test_the_best_ranked_member_stays_even_if_it_is_not_the_original(replica):
    assert replica.collapse("a3", "b", "a", "17", "a2") == {
        "kept": ["a3", "b"],
        "suppressed": [{"id": "a", "by": "a3"}, {"id": "17", "by": "b"}, {"id": "a2", "by": "a3"}],
        "copies": {"a3": 2, "b": 1},
    }


def test_a_preferred_original_takes_the_place_of_the_best_copy(replica):
    assert replica.collapse("a3", "17", "new", "a2", "a", prefer="original") == {
        "kept": ["a", "17", "new"],
        "suppressed": [{"id": "a3", "by": "a"}, {"id": "a2", "by": "a"}],
        "copies": {"a": 2, "17": 1, "new": 0},
    }


def test_a_cluster_is_its_feed_events(replica):
    members = [verdict("b", 2), verdict("17", 2, "b")]
    assert replica.request("GET", f"/v1/clusters/{2:016x}") == (
        200,
        {"size": 2, "members": members},
    )
    assert replica.request("GET", f"/v1/clusters/{9:016x}")[0] == 404
    assert replica.request("GET", "/v1/clusters/0")[0] == 404


def test_unknown_and_empty_documents_are_always_kept(replica):
    ids = ["blank", "new", "a2", "void", "newer", "", "cut \ud83d"]
    assert replica.collapse(*ids) == {
        "kept": ids,
        "suppressed": [],
        "copies": dict.fromkeys(ids, 0) | {"a2": 2},
    }
    assert replica.collapse() == {"kept": [], "suppressed": [], "copies": {}}


def test_a_repeated_id_does_not_suppress_itself(replica):
    assert replica.collapse("a", "new", "a", "new") == {
        "kept": ["a", "new"],
        "suppressed": [],
        "copies": {"a": 2, "new": 0},
    }


def test_an_integer_id_comes_back_as_an_integer(replica):
    assert replica.collapse(17, "b", "17") == {
        "kept": [17],
        "suppressed": [{"id": "b", "by": 17}],
        "copies": {"17": 1},
    }


def test_a_document_is_its_feed_event(replica):
    schema = json.loads((ROOT / "schemas/feed-event.schema.json").read_text())
    for expected in verdict("a", 1), verdict("a2", 1, "a"), verdict("blank", None):
        found = replica.document(expected["id"])
        assert found == expected
        validate(found, schema)
    assert replica.document("new") is None
    assert replica.request("GET", "/v1/documents/%FF%zz")[0] == 404


def test_an_id_may_be_a_url_or_any_other_text(replica):
    assert [replica.document(id) for id in ODD_IDS] == [verdict(id, 3) for id in ODD_IDS]
    assert replica.collapse(*ODD_IDS)["kept"] == ODD_IDS[:1]


def test_many_verdicts_come_in_the_order_asked(replica):
    ids = ["a2", "new", 17, "blank", "a2", 99, "cut \ud83d", *ODD_IDS[:-1]]
    events = [verdict("a2", 1, "a"), verdict("17", 2, "b"), verdict("blank", None)]
    events += [verdict(id, 3) for id in ODD_IDS[:-1]]
    answer = {"verdicts": events, "unknown": ["new", 99, "cut \ud83d"]}
    assert replica.request("POST", "/v1/verdicts", json.dumps({"ids": ids})) == (200, answer)


def test_a_query_is_refused_rather_than_cut_off_the_id(replica):
    status, answer = replica.request("GET", "/v1/documents/a?page=2")
    assert status == 400
    assert "percent-encode" in answer["error"]


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b"", 400, "not JSON"),
        (b'{"ids": ["a"', 400, "not JSON"),
        (b'{"ids": ["\xff"]}', 400, "not JSON"),
        (b"[" * 4000, 400, "not JSON"),
        (b'["a"]', 400, 'Expected object, got array; send {"ids"'),
        (b'{"ids": "a"}', 400, "ids: Expected array"),
        (b'{"ids": ["a", null]}', 400, "ids[1]: Expected int | str"),
        (b'{"ids": [true]}', 400, "ids[0]: Expected int | str"),
        (b'{"ids": [1.0]}', 400, "ids[0]: Expected int | str"),
        (json.dumps({"ids": [*range(21)]}), 413, "21 ids are more than 20 (--max-ids)"),
        (b'{"ids": []}'.ljust(4097), 413, "over 4KB (--max-body-size)"),
    ],
    ids=lambda value: str(value)[:20],
)
@pytest.mark.parametrize("route", ["/v1/collapse", "/v1/verdicts"])
def test_a_bad_request_is_told_why(replica, route, body, status, cause):
    found, answer = replica.request("POST", route, body)
    assert found == status
    assert cause in answer["error"]


def test_a_request_at_both_limits_is_answered(replica):
    body = json.dumps({"ids": [*range(100, 120)]}).ljust(4096)
    assert replica.request("POST", "/v1/collapse", body)[0] == 200


def test_the_size_limit_holds_for_chunked_and_compressed_bodies(replica):
    large, zipped = b'{"ids": []}'.ljust(5000), AUTHORIZED | {"Content-Encoding": "gzip"}
    assert replica.request("POST", "/v1/collapse", iter([large]))[0] == 413
    assert replica.request("POST", "/v1/collapse", gzip.compress(large), zipped)[0] == 413
    assert replica.request("POST", "/v1/collapse", gzip.compress(large[:99]), zipped)[0] == 200


def test_a_body_that_is_not_in_its_encoding_is_refused(replica):
    headers = AUTHORIZED | {"Content-Encoding": "gzip"}
    status, answer = replica.request("POST", "/v1/collapse", b'{"ids": []}', headers)
    assert status == 400
    assert "Content-Encoding" in answer["error"]


def test_a_wrong_method_is_told_the_right_one(replica):
    assert replica.request("GET", "/v1/collapse") == (405, {"error": "use POST"})
    assert replica.request("DELETE", "/v1/documents/a") == (405, {"error": "use GET"})


@pytest.mark.parametrize(
    "header", [None, "", "Bearer", TOKEN, f"Basic {TOKEN}", f"Bearer {TOKEN}x", "Bearer \xe9"]
)
def test_v1_needs_the_token(replica, header):
    headers = {} if header is None else {"Authorization": header}
    assert replica.request("POST", "/v1/collapse", b'{"ids": []}', headers)[0] == 401
    assert replica.request("POST", "/v1/verdicts", b'{"ids": []}', headers)[0] == 401
    assert replica.request("GET", "/v1/documents/a", None, headers)[0] == 401
    assert replica.request("GET", "/v1/clusters/a", None, headers)[0] == 401


def test_probes_need_no_token_and_nothing_else_is_served(replica):
    for path in "/healthz", "/readyz", "/metrics":
        assert replica.request("GET", path, None, {})[0] == 200
    for path in "/", "/v1/add", "/v1/check", "/table/", "/router/":
        assert replica.get(path)[0] == 404


def test_the_token_is_not_logged_even_from_a_malformed_header(replica):
    with socket.create_connection(("127.0.0.1", replica.port), PATIENCE) as connection:
        # As from a shell that read the token from a file with Windows line ends.
        header = f"Authorization: Bearer {TOKEN}\r"
        connection.sendall(f"GET /v1/documents/a HTTP/1.1\r\n{header}\r\n\r\n".encode())
        assert b" 400 " in connection.recv(100)
    assert TOKEN not in replica.log + replica.get("/metrics")[1]


def test_metrics_count_requests_and_ids(replica):
    def figures():
        return Counter(
            answered=replica.metric("requests_total", route="collapse", code="200"),
            missed=replica.metric("requests_total", route="documents", code="404"),
            timed=replica.metric("request_seconds_count"),
            kept=replica.metric("collapsed_ids_total", outcome="kept"),
            suppressed=replica.metric("collapsed_ids_total", outcome="suppressed"),
        )

    before = figures()
    replica.collapse("a", "a2", "b", "new")
    replica.document("new")
    assert figures() - before == Counter(answered=1, missed=1, timed=2, kept=3, suppressed=1)
    assert replica.metric("feed_events_total", status="duplicate") == 3
    assert replica.metric("ready") == replica.metric("feed_connected") == 1
    assert replica.metric("feed_lag") == 0
    assert replica.metric("feed_disk_bytes") > 0


def test_the_description_is_valid_openapi():
    validate_openapi(OPENAPI)
