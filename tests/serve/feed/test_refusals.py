"""What `serve` refuses to start with, or to go on with."""

import json

import pytest
from click.testing import CliRunner

from stream_dedup.cli.main import cli
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.serve.feed.store import Event, FeedStore


@pytest.fixture
def refusal(tmp_path, monkeypatch):
    """(exit status, message) of a command that must end before it connects or listens."""
    monkeypatch.setattr("stream_dedup.hosting.host.host", lambda *_: pytest.fail("it started"))
    monkeypatch.setattr("stream_dedup.kafka.logs.configure_logging", lambda *_: None)

    def run(*options, **environment):
        arguments = ["serve", "--broker", "127.0.0.1:1", "--listen", "127.0.0.1:1"]
        arguments += ["--feed", "pages", "--state", tmp_path, *options]
        result = CliRunner().invoke(cli, list(map(str, arguments)), env=environment)
        return result.exit_code, result.stderr

    return run


@pytest.mark.parametrize(
    ("options", "environment", "cause"),
    [
        (["--token", ""], {}, "not empty"),
        ([], {"STREAM_DEDUP_TOKEN": ""}, "not empty"),
        ([], {"STREAM_DEDUP_TOKEN_FILE": ""}, "not empty"),
        (["--token-file", "/dev/null"], {}, "not empty"),
        (["--token", "two secrets"], {}, "without spaces"),
        (["--token", "secret", "--token-file", __file__], {}, "not both"),
        (["--max-body-size", "large"], {}, "--max-body-size must be a size"),
        (["--feed", "two words"], {}, "--feed"),
        (["--listen", "8080"], {}, "--listen must be HOST:PORT"),
        (["--threshold", "0.5"], {}, "--threshold cannot go with --feed"),
    ],
)
def test_wrong_usage(refusal, options, environment, cause):
    status, message = refusal(*options, **environment)
    assert status == 2
    assert cause in message
    assert "secret" not in message


def test_a_state_in_use(refusal, tmp_path):
    with FeedStore(tmp_path, "pages"):
        status, message = refusal()
    assert status == 1
    assert "is in use" in message


def test_a_state_of_another_topic(refusal, tmp_path):
    with FeedStore(tmp_path, "posts"):
        pass
    status, message = refusal()
    assert status == 1
    assert "feed is posts there and pages here" in message


def test_a_state_of_a_later_format(refusal, tmp_path):
    with FeedStore(tmp_path, "pages"):
        [file] = (tmp_path / "feed").glob("*.json")
    label = json.loads(file.read_text())
    label["format"] = 4
    file.write_text(json.dumps(label))
    status, message = refusal()
    assert status == 1
    assert "has format version 4" in message


@pytest.mark.parametrize("lost", ["CURRENT", "*.sst"])
def test_a_state_with_a_file_missing(refusal, tmp_path, lost):
    with FeedStore(tmp_path, "pages") as store:
        store.write([Event(b"a", Verdict("empty"))])
    next(tmp_path.rglob(lost)).unlink()
    status, message = refusal()
    assert status == 1
    assert "is damaged" in message


@pytest.mark.kafka
def test_damage_that_a_request_finds_stops_the_replica(feed):
    ids = [f"d{n:04}" for n in range(1000)]
    with FeedStore(feed.folder / "a", feed.topic) as store:
        store.write([Event(id.encode(), Verdict("original", cluster=id)) for id in ids])
    [table] = feed.folder.rglob("*.sst")
    with table.open("r+b") as file:
        file.seek(table.stat().st_size * 3 // 4)
        file.write(b"\0" * 8)
    (token_file := feed.folder / "token").write_bytes(b"\xef\xbb\xbffrom-a-file\r\n")
    feed.create()
    replica = feed.start("--token-file", token_file).wait_until_ready()
    assert replica.request("GET", "/v1/documents/d0001")[0] == 401
    replica.token = "from-a-file"
    assert replica.request("POST", "/v1/collapse", json.dumps({"ids": ids}))[0] == 503
    assert "is damaged" in replica.failure()
