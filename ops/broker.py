#!/usr/bin/env python3
"""Start or stop Apache Kafka on loopback, for trials and tests: one node, or three brokers.

Needs Java 17 or later, and Maven to fetch the jars once into ~/.cache/stream-dedup.
KAFKA_VERSION in the environment chooses another release, such as 3.9.1.
"""

import argparse
import base64
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

KAFKA_VERSION = os.environ.get("KAFKA_VERSION", "4.4.0")
ARTIFACTS = [
    ("org.apache.kafka", "kafka_2.13", KAFKA_VERSION),
    ("org.apache.kafka", "kafka-tools", KAFKA_VERSION),
    ("org.apache.logging.log4j", "log4j-slf4j-impl", "2.25.5"),  # without it nothing is logged
]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "stream-dedup"
START_SECONDS = 120
STOP_SECONDS = 30
JAVA_OPTIONS = ["-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
SINGLE_NODE = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "auto.create.topics.enable": "false",
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    # After a kill, the node may register again only once its old session has run out.
    "broker.session.timeout.ms": 6000,
    "broker.heartbeat.interval.ms": 500,
    "log.cleaner.dedupe.buffer.size": 8 * 2**20,
}
REPLICATED = {
    "default.replication.factor": 3,
    "min.insync.replicas": 2,
    "offsets.topic.replication.factor": 3,
    "offsets.topic.num.partitions": 3,
    "transaction.state.log.replication.factor": 3,
    "transaction.state.log.min.isr": 2,
    "transaction.state.log.num.partitions": 3,
}
LOGGING = """\
appender.out.type=Console
appender.out.name=out
appender.out.layout.type=PatternLayout
appender.out.layout.pattern=%d %p %c{1} %m%n
rootLogger.level=warn
rootLogger.appenderRef.out.ref=out
logger.server.name=kafka.server.KafkaRaftServer
logger.server.level=info
"""
# Kafka 3 logs through the older log4j.
OLD_LOGGING = """\
log4j.appender.out=org.apache.log4j.ConsoleAppender
log4j.appender.out.layout=org.apache.log4j.PatternLayout
log4j.appender.out.layout.ConversionPattern=%d %p %c{1} %m%n
log4j.rootLogger=WARN, out
log4j.logger.kafka.server.KafkaRaftServer=INFO
"""


class BrokerError(Exception):
    pass


def missing_tools() -> list[str]:
    needed = ["java"] if _jar_folder().exists() else ["java", "mvn"]
    return [tool for tool in needed if not shutil.which(tool)]


def free_port() -> int:
    """Below the ports that the system gives to connections, one of which could take it first."""
    while True:
        port = 10_000 + secrets.randbelow(22_000)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def new_cluster_id() -> str:
    return base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


def java(*arguments: str, plugins: Path | None = None) -> list[str]:
    """The command line that runs one of Kafka's classes. `plugins` is a folder of more classes."""
    return ["java", *JAVA_OPTIONS, "-cp", class_path(plugins), *arguments]


def class_path(plugins: Path | None = None) -> str:
    if missing := missing_tools():
        raise BrokerError(f"the local broker needs Java and Maven; not found: {', '.join(missing)}")
    if not _jar_folder().exists():
        fetch_jars(_jar_folder())
    return f"{_jar_folder()}/*" + (f"{os.pathsep}{plugins}" if plugins else "")


def _jar_folder() -> Path:
    return CACHE / f"kafka-{KAFKA_VERSION}"


def fetch_jars(target: Path, artifacts: list[tuple[str, str, str]] = ARTIFACTS) -> None:
    print(f"fetching {artifacts[0][1]} {artifacts[0][2]} into {target}", file=sys.stderr)
    target.parent.mkdir(parents=True, exist_ok=True)
    dependencies = "".join(
        f"<dependency><groupId>{group}</groupId><artifactId>{artifact}</artifactId>"
        f"<version>{version}</version></dependency>"
        for group, artifact, version in artifacts
    )
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        Path(folder, "pom.xml").write_text(
            "<project><modelVersion>4.0.0</modelVersion><groupId>local</groupId>"
            "<artifactId>broker</artifactId><version>1</version>"
            f"<dependencies>{dependencies}</dependencies></project>"
        )
        run(["mvn", "-B", "-q", "dependency:copy-dependencies", "-DoutputDirectory=jars"], folder)
        try:
            Path(folder, "jars").rename(target)
        except OSError:
            if not target.exists():  # else another process was quicker
                raise


def run(command: list[str], folder: Path | str) -> None:
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if result.returncode:
        raise BrokerError(f"{command[0]} failed:\n{result.stdout}{result.stderr}")


class Broker:
    """One node, with its data, settings and log in `folder`. It keeps its data over a restart.

    `listeners` maps further security protocols (SSL, SASL_SSL...) to their ports.
    Classes that `settings` name may be put in `folder`/plugins.
    """

    def __init__(
        self,
        folder: Path,
        port: int | None = None,
        settings: dict[str, object] | None = None,
        listeners: dict[str, int] | None = None,
        format_options: tuple[str, ...] = (),
        cluster_id: str | None = None,
    ) -> None:
        self.folder = folder.resolve()
        self.port = port or free_port()
        self.address = f"127.0.0.1:{self.port}"
        self._settings = settings or {}
        self._listeners = {"PLAINTEXT": self.port, **(listeners or {})}
        self._format_options = format_options
        self._cluster_id = cluster_id or new_cluster_id()
        self._config = self.folder / "server.properties"
        self._log = self.folder / "broker.log"
        self._pid_file = self.folder / "broker.pid"

    def __enter__(self) -> "Broker":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(signal.SIGKILL)

    @property
    def is_running(self) -> bool:
        return self._running_pid() is not None

    def start(self) -> None:
        if self.is_running:
            raise BrokerError(f"a broker is already running from {self.folder}")
        self._configure()
        logging = [
            f"-Dlog4j2.configurationFile={self.folder / 'log4j2.properties'}",
            f"-Dlog4j.configuration={(self.folder / 'log4j.properties').as_uri()}",
        ]
        if self._log.exists():  # earlier runs explain what a later one finds
            with self._log.with_name("earlier.log").open("ab") as earlier:
                earlier.write(self._log.read_bytes())
        with self._log.open("w") as log:
            process = subprocess.Popen(
                self._java(*logging, "kafka.Kafka", str(self._config)),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._pid_file.write_text(str(process.pid))
        deadline = time.monotonic() + START_SECONDS
        while "Kafka Server started" not in self._log.read_text():
            if process.poll() is not None or time.monotonic() > deadline:
                process.kill()
                raise BrokerError(f"the broker did not start:\n{self._log.read_text()[-3000:]}")
            time.sleep(0.1)

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        if pid := self._running_pid():
            os.kill(pid, how)
            deadline = time.monotonic() + STOP_SECONDS
            while self._running_pid():
                if time.monotonic() > deadline:
                    os.kill(pid, signal.SIGKILL)
                time.sleep(0.05)
            with suppress(ChildProcessError):  # started by an earlier command
                os.waitpid(pid, 0)
        self._pid_file.unlink(missing_ok=True)

    def send_signal(self, number: signal.Signals) -> None:
        """SIGSTOP freezes the node, and SIGCONT wakes it."""
        if pid := self._running_pid():
            os.kill(pid, number)

    def _java(self, *arguments: str) -> list[str]:
        return java(*arguments, plugins=self.folder / "plugins")

    def _running_pid(self) -> int | None:
        """The recorded process, unless it has ended and its number has gone to another."""
        if not self._pid_file.exists():
            return None
        pid = self._pid_file.read_text()
        listing = subprocess.run(["ps", "-ww", "-o", "args=", "-p", pid], capture_output=True)
        return int(pid) if bytes(self._config) in listing.stdout else None

    def _configure(self) -> None:
        controller = f"127.0.0.1:{free_port()}"
        listeners = ",".join(f"{name}://127.0.0.1:{port}" for name, port in self._listeners.items())
        protocols = "".join(f",{name}:{name}" for name in self._listeners)
        settings = {
            **SINGLE_NODE,
            "controller.quorum.voters": f"1@{controller}",
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": f"CONTROLLER:PLAINTEXT{protocols}",
            "log.dirs": self.folder / "data",
            **self._settings,
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        self._config.write_text(
            "".join(f"{key}={value}\n" for key, value in settings.items() if value is not None)
        )
        (self.folder / "log4j2.properties").write_text(LOGGING)
        (self.folder / "log4j.properties").write_text(OLD_LOGGING)
        if not (self.folder / "data" / "meta.properties").exists():
            options = [f"--cluster-id={self._cluster_id}", f"--config={self._config}"]
            options += self._format_options
            run(self._java("kafka.tools.StorageTool", "format", *options), self.folder)


class BrokerCluster:
    """A controller and three brokers, each in a folder of its own, with three replicas of a topic.

    `brokers` has them by node id, from 1. With a `port`, they listen on that one and the next two.
    """

    def __init__(
        self, folder: Path, port: int | None = None, settings: dict[str, object] | None = None
    ) -> None:
        controller, cluster_id = f"127.0.0.1:{free_port()}", new_cluster_id()
        shared = {**REPLICATED, "controller.quorum.voters": f"0@{controller}", **(settings or {})}

        def node(name: str, port: int | None, own: dict[str, object]) -> Broker:
            return Broker(folder / name, port, shared | own, cluster_id=cluster_id)

        own = {"node.id": 0, "process.roles": "controller", "advertised.listeners": None}
        self.controller = node(
            "controller", None, own | {"listeners": f"CONTROLLER://{controller}"}
        )
        self.brokers = {}
        for number in (1, 2, 3):
            own_port = port + number - 1 if port else free_port()
            own = {"node.id": number, "process.roles": "broker"}
            own["listeners"] = f"PLAINTEXT://127.0.0.1:{own_port}"
            self.brokers[number] = node(f"broker-{number}", own_port, own)
        self.address = ",".join(broker.address for broker in self.brokers.values())

    def __enter__(self) -> "BrokerCluster":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(signal.SIGKILL)

    def start(self) -> None:
        nodes = [self.controller, *self.brokers.values()]
        if any(node.is_running for node in nodes):
            raise BrokerError(f"a cluster is already running from {self.controller.folder.parent}")
        class_path()  # fetches the jars once
        try:
            with ThreadPoolExecutor(len(nodes)) as threads:
                list(threads.map(Broker.start, nodes))
        except BaseException:
            self.stop(signal.SIGKILL)
            raise

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        for node in (*self.brokers.values(), self.controller):
            node.stop(how)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["start", "stop"])
    parser.add_argument("--port", type=int, default=9092)
    parser.add_argument("--dir", type=Path, default=Path("build/broker"), help="data and log")
    parser.add_argument(
        "--brokers", type=int, choices=[1, 3], default=1, help="three also use the next two ports"
    )
    arguments = parser.parse_args()
    # Someone trying the filter out wants to produce to a topic without creating it first.
    settings: dict[str, object] = {"auto.create.topics.enable": "true"}
    kinds = {1: Broker, 3: BrokerCluster}
    try:
        if arguments.action == "start":
            broker = kinds[arguments.brokers](arguments.dir, arguments.port, settings)
            broker.start()
            print(f"Kafka {KAFKA_VERSION} is listening on {broker.address}")
        else:
            for kind in kinds.values():
                kind(arguments.dir).stop()
    except BrokerError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
