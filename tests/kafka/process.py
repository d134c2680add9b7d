"""A `stream-dedup` service in a process of its own."""

import signal
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from ops.broker import free_port
from tests.kafka.driver import PATIENCE, wait_for

_ROOT = Path(__file__).parents[2]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Service:
    """`launcher` is what follows `python -m`. Both output streams go to `log_file`.

    `checkout` names another copy of the project to run, which has its own .venv.
    """

    def __init__(
        self,
        arguments,
        log_file,
        *,
        listen=True,
        launcher=("stream_dedup",),
        checkout=None,
        **popen,
    ):
        self.port = free_port() if listen else None
        self._log_file = log_file
        python = checkout / ".venv/bin/python" if checkout else sys.executable
        command = [python, "-m", *launcher, *map(str, arguments)]
        command += ["--listen", f"127.0.0.1:{self.port}"] if listen else []
        with log_file.open("w") as log:
            self.process = subprocess.Popen(
                command, stdout=log, stderr=log, cwd=checkout or _ROOT, **popen
            )

    @property
    def log(self):
        return self._log_file.read_text()

    def wait_for(self, condition, what="a condition"):
        """Fails at once if the process ends first."""

        def met():
            running = self.process.poll() is None
            result = condition()
            assert result or running, f"it exited before {what}:\n{self.log}"
            return result

        return wait_for(met, what)

    def wait_for_log(self, text, times=1):
        self.wait_for(lambda: self.log.count(text) >= times, repr(text))

    def wait_until_ready(self):
        self.wait_for(lambda: self.get("/readyz")[0] == 200, "readiness")
        return self

    def get(self, path):
        """(status, body), or (None, "") while nothing listens."""
        try:
            with _DIRECT.open(f"http://127.0.0.1:{self.port}{path}", timeout=PATIENCE) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def samples(self):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        """The sum of the samples of stream_dedup_NAME that have these labels."""
        return sum(
            sample.value
            for sample in self.samples()
            if sample.name == f"stream_dedup_{name}" and labels.items() <= sample.labels.items()
        )

    def signal(self, number):
        self.process.send_signal(number)

    def stop(self):
        self.signal(signal.SIGTERM)
        assert self.process.wait(PATIENCE) == 0, self.log
        assert "Traceback" not in self.log

    def kill(self):
        self.process.kill()
        self.process.wait()

    def failure(self, status=1):
        """Waits for it to fail, and returns its last line."""
        assert self.process.wait(PATIENCE) == status, self.log
        assert "Traceback" not in self.log
        return self.log.splitlines()[-1]
