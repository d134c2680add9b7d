"""What an operator sees: usage errors, endpoints, metrics, logs and signals."""

import json
import re
import signal
import socket
from pathlib import Path

import pytest
from click.testing import CliRunner

from stream_dedup.cli.main import cli
from stream_dedup.kafka.client.settings import KnownCluster
from stream_dedup.kafka.worker.stats import TaskStats, WorkerStats
from tests.kafka.corpus import document
from tests.kafka.driver import Message

ALERTS = Path(__file__).parents[2] / "ops" / "alerts.yml"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--output", "in"], "--output is also the input"),
        (["--input", "out-dedup-rejects"], "this pipeline's own topic"),
        (["--name", "a b"], "--name gives the topic name"),
        (["--shards", "8", "--scope-field", "s", "--memory", "64MB"], "all 8 shards"),
        (["--value-format", "text", "--scope-field", "site"], "has no field 'site'"),
        (["--listen", "8080"], "--listen must be HOST:PORT"),
    ],
)
def test_wrong_usage_is_refused_before_connecting(options, message, tmp_path, monkeypatch):
    monkeypatch.setattr("stream_dedup.kafka.logs.configure_logging", lambda *_: None)
    monkeypatch.setattr("stream_dedup.hosting.host.host", lambda *_: pytest.fail("it started"))
    required = ["--broker", "127.0.0.1:1", "--input", "in", "--output", "out"]
    result = CliRunner().invoke(cli, ["worker", *required, "--state", str(tmp_path), *options])
    assert result.exit_code == 2
    assert message in result.output


def test_a_worker_is_not_ready_while_it_restores():
    stats = WorkerStats(cluster=KnownCluster(is_reachable=True), assigned=True)
    stats.tasks = {("sketch", 0): TaskStats("running"), ("match", 2): TaskStats("restoring")}
    assert stats.why_not_ready() == "match task 2 is restoring"


@pytest.mark.kafka
def test_endpoints_and_metrics(rig):
    rig.create_input()
    near = document("b", 1)
    near["text"] += " and more"
    rig.produce([document("a", 1), near, document("c", 1), {}, Message(None, b"a"), b"?"])
    worker = rig.start().wait_until_ready()
    worker.wait_for(lambda: worker.metric("records_total") == 6)
    worker.wait_for(lambda: worker.metric("index_originals") == 1 and not worker.metric("lag"))
    counts = {"original": 1, "duplicate": 2, "empty": 1, "tombstone": 1, "rejected": 1}
    assert {status: worker.metric("records_total", status=status) for status in counts} == counts
    buckets = [worker.metric("similarity_bucket", le=le) for le in ("0.8", "0.9999", "1.0")]
    assert buckets == [0, 1, 2]
    assert worker.metric("delay_seconds_count") == 4
    assert worker.metric("index_memory_bytes", shard="0") > 0
    assert worker.metric("index_disk_bytes", shard="0") > 0

    exposed = {sample.name for sample in worker.samples()}
    assert set(re.findall(r"stream_dedup_\w+", ALERTS.read_text())) <= exposed
    for path in ("/table/", "/router/", "/graph/", "/performance/", "/assignment/"):
        assert worker.get(path)[0] == 404


def listening_ports(pid):
    sockets = {link.readlink().name for link in Path(f"/proc/{pid}/fd").iterdir()}
    tables = [Path(f"/proc/{pid}/net/{name}") for name in ("tcp", "tcp6")]
    rows = [line.split() for t in tables if t.exists() for line in t.read_text().splitlines()[1:]]
    return [row[1] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in sockets]


@pytest.mark.kafka
def test_without_the_flag_nothing_listens_and_the_log_stays_json(rig):
    rig.create_input()
    rig.properties.write_text("")
    rig.produce([{"id": "a", "text": "t", "at": 'x"\n\x1b[2J'}])
    worker = rig.start("--log-format", "json", "--time-field", "at", listen=False)
    worker.wait_for_log("rejected 1 to topic")
    assert listening_ports(worker.process.pid) == []
    worker.signal(signal.SIGUSR2)
    worker.signal(signal.SIGINT)
    assert worker.process.wait() == 0
    events = [json.loads(line) for line in worker.log.splitlines()]
    assert {tuple(event) for event in events} == {("time", "level", "message")}
    assert "\x1b" not in "".join(event["message"] for event in events)
    assert events[-1]["message"].endswith("1 rejected")


@pytest.mark.kafka
def test_an_address_in_use_is_a_message(rig):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        worker = rig.start("--listen", f"127.0.0.1:{taken.getsockname()[1]}", listen=False)
        assert "cannot listen on the --listen address: Address already in use" in worker.failure()
