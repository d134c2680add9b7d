"""Requests generated from schemas/openapi.json, against a real `serve`: make test-openapi."""

import subprocess
import sys
from pathlib import Path

from tests.serve.feed.replica import ROOT
from tests.serve.serving import serving


def test_every_route_keeps_to_its_description(tmp_path):
    with serving(tmp_path / "state", "--upsert", "--contained", 0.9, token="t") as service:
        command = [
            Path(sys.executable).with_name("schemathesis"),
            "run",
            ROOT / "schemas/openapi.json",
        ]
        command += [
            "--url",
            f"http://127.0.0.1:{service.port}",
            "--header",
            "Authorization: Bearer t",
        ]
        command += ["--seed", "0", "--max-examples", "100", "--generation-database", "none"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        print(done.stdout, done.stderr)
        assert done.returncode == 0
        assert service.metric("records_total", status="original") > 0
        service.stop()
