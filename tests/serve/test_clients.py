"""`serve` among careless clients, foreign web pages and dying children."""

import json
import os
import resource
import signal
import socket
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.dedup.streams import text
from tests.files.running import invoke
from tests.serve.feed.replica import Replica
from tests.serve.serving import page, serving

BODY = json.dumps({"id": "a", "text": text(1)})
UPLOAD = (
    b"POST /v1/add HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\nExpect: 100-continue\r\n\r\n"
)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("clients") / "state", "--jobs", 1) as service:
        yield service


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Host": "other.example:8080", "Origin": "http://other.example:8080"}, 403),
        ({"Host": "127.0.0.1.other.example"}, 403),
        ({"Host": "LOCALHOST:8080", "Origin": "http://localhost:8080"}, 200),
        ({"Host": "[::1]:8080"}, 200),
    ],
)
def test_a_foreign_page_can_neither_write_nor_read(service, headers, status):
    id = str(headers)
    body = json.dumps({"id": id, "text": text(2)})
    assert service.request("POST", "/v1/add", body, headers)[0] == status
    assert service.request("GET", "/", None, headers)[0] == status
    assert (service.document(id) is None) == (status == 403)


def test_with_a_token_a_proxy_may_pass_on_any_host(tmp_path):
    with serving(tmp_path / "state", token="secret") as service:
        headers = {"Host": "dedup.example", "Authorization": "Bearer secret"}
        assert service.request("POST", "/v1/add", BODY, headers)[0] == 200


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ([], 2),
        (["--feed", "a", "--broker", "127.0.0.1:1"], 2),
        (["--token", "a"], 0),
        (["--allow-anonymous"], 0),
    ],
)
def test_it_listens_beyond_loopback_only_with_a_token_or_consent(
    tmp_path, monkeypatch, options, status
):
    monkeypatch.setattr("stream_dedup.hosting.host.host", lambda *_: None)  # nothing listens
    monkeypatch.setattr("stream_dedup.kafka.logs.configure_logging", lambda *_: None)
    result = invoke("serve", "--state", tmp_path, "--listen", "0.0.0.0:1", *options)
    assert (result.exit_code, "--allow-anonymous" in result.stderr) == (status, bool(status))


@pytest.mark.parametrize("stalls", [False, True])
def test_idle_connections_are_closed_before_they_use_up_the_open_files(tmp_path, stalls):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (400, 400))

    service = Replica(["serve", "--state", tmp_path / "state"], tmp_path / "log", preexec_fn=limit)
    with ExitStack() as stack:
        stack.callback(service.kill)
        address = "127.0.0.1", service.wait_until_ready().port
        idle = []
        for _ in range(500):
            idle.append(client := stack.enter_context(socket.create_connection(address, 20)))
            if stalls:
                client.sendall(UPLOAD)
                assert client.recv(100).startswith(b"HTTP/1.1 100")
        assert service.request("POST", "/v1/add", BODY)[1]["status"] == "original"
        assert idle[0].recv(1) == b""
        assert "Too many open files" not in service.log


def test_a_child_that_dies_is_replaced(service):
    for number in range(2):
        tasks = Path(f"/proc/{service.process.pid}/task").glob("*/children")
        for child in " ".join(each.read_text() for each in tasks).split():
            if b"resource_tracker" not in Path(f"/proc/{child}/cmdline").read_bytes():
                os.kill(int(child), signal.SIGKILL)
        verdict = service.post("add", id=f"page {number}", html=page("A", text(3)))
        assert verdict["duplicate_of"] == ("page 0" if number else None)
    assert service.log.count("starting another") == 2
