"""Run Apicurio's schema registry on loopback, for trials and tests. Ctrl-C stops it.

It keeps its schemas in memory. Needs Java, and Maven to fetch it once into ~/.cache/stream-dedup.
"""

import argparse
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from ops.broker import CACHE, JAVA_OPTIONS, START_SECONDS, BrokerError, free_port, run

VERSION = "2.3.1.Final"
_NAME = f"apicurio-registry-app-{VERSION}"


def _runner_jar() -> Path:
    target = CACHE / _NAME
    if not target.exists():
        print(f"fetching Apicurio Registry {VERSION} into {target}", file=sys.stderr)
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all"
            run(["mvn", "-B", "-q", "dependency:copy", artifact, "-DoutputDirectory=."], folder)
            (unpacked := Path(folder, "unpacked")).mkdir()
            run(["tar", "xzf", f"../{_NAME}-all.tar.gz"], unpacked)
            try:
                unpacked.rename(target)
            except OSError:
                if not target.exists():  # else another process was quicker
                    raise
    return target / f"{_NAME}-runner.jar"


class Registry:
    """`url` is where it speaks Confluent's API. Its log goes in `folder`."""

    def __init__(self, folder: Path, port: int | None = None) -> None:
        self._log = folder / "registry.log"
        self._port = port or free_port()
        self.url = f"http://127.0.0.1:{self._port}/apis/ccompat/v6"

    def __enter__(self) -> "Registry":
        settings = ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={self._port}"]
        command = ["java", *JAVA_OPTIONS, *settings, "-jar", str(_runner_jar())]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                command, cwd=self._log.parent, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        try:
            self._wait_until_listening()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()

    def _wait_until_listening(self) -> None:
        deadline = time.monotonic() + START_SECONDS
        while "Listening on" not in self._log.read_text():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise BrokerError(f"the registry did not start:\n{self._log.read_text()[-3000:]}")
            time.sleep(0.1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8081)
    port = parser.parse_args().port
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that Java is stopped too
    try:
        with (
            suppress(KeyboardInterrupt),
            tempfile.TemporaryDirectory() as folder,
            Registry(Path(folder), port) as registry,
        ):
            print(f"--schema-registry {registry.url}", flush=True)
            registry.process.wait()
    except BrokerError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
