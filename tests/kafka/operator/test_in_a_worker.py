"""`deduplicate` in real Faust workers, on the real broker."""

import json
import re
import resource
from pathlib import Path

import pytest

from tests.kafka.corpus import Corpus, document
from tests.kafka.driver import PATIENCE, unique
from tests.kafka.process import Service

pytestmark = pytest.mark.kafka


class UserApp:
    def __init__(self, kafka, folder):
        self.kafka = kafka
        self.folder = folder
        self.topic = unique("pages")
        self.workers = []
        (folder / "handed.jsonl").touch()

    def start(self, faults=None, commit_seconds=0.05):
        settings = {"broker": self.kafka.address, "topic": self.topic, "folder": str(self.folder)}
        settings |= {"faults": faults or {}, "commit_seconds": commit_seconds}
        return self.launch("tests.kafka.operator.app", json.dumps(settings))

    def launch(self, module, *arguments):
        log_file = self.folder / f"faust-{len(self.workers)}.log"
        self.workers.append(Service(arguments, log_file, listen=False, launcher=[module]))
        return self.workers[-1]

    def handed(self):
        """[id, verdict] for each time that the agent was handed a record."""
        lines = (self.folder / "handed.jsonl").read_text().split("\n")
        return list(map(json.loads, lines[:-1]))

    def committed(self):
        return sum(self.kafka.offsets(f"{self.topic}-app").values())

    def finish(self, corpus):
        """Every record has been handed over, with a right verdict, and the same each time."""
        worker = self.workers[-1]
        worker.wait_for(lambda: len(dict(self.handed())) == len(corpus.family_of), "all records")
        verdicts = dict(self.handed())
        corpus.check(verdicts)
        assert all(verdict == verdicts[id] for id, verdict in self.handed())


@pytest.fixture
def app(kafka, tmp_path):
    app = UserApp(kafka, tmp_path)
    yield app
    for worker in app.workers:
        worker.kill()
        print(worker.log)


def test_records_redelivered_after_a_kill_get_their_first_verdicts(app):
    corpus = Corpus()
    app.kafka.create(app.topic, 3)
    app.kafka.produce(app.topic, corpus.take(1500))
    assert app.start({"d700": "kill"}, commit_seconds=3600).process.wait(PATIENCE) == -9
    before_the_kill = app.handed()
    assert app.committed() == 0
    app.start()
    app.finish(corpus)
    assert len(app.handed()) >= 1500 + len(before_the_kill)


def earlier(corpus, count):
    return {corpus.family_of[f"d{n}"] for n in range(count)}


def test_only_what_the_agent_is_through_with_is_acknowledged(app):
    corpus = Corpus()
    app.kafka.create(app.topic)
    app.kafka.produce(app.topic, corpus.take(1000))
    # An original would be forgotten, and its family would then have a second one.
    copies = [f"d{n}" for n in range(100, 600) if corpus.family_of[f"d{n}"] in earlier(corpus, n)]
    worker = app.start(dict.fromkeys(copies[:2], "raise") | {"d600": "hang"})
    worker.wait_for(lambda: app.committed() >= 600, "a commit")
    worker.wait_for(lambda: "d600" in dict(app.handed()))
    worker.kill()
    assert app.committed() == 600
    assert list(dict(app.handed())) == [f"d{n}" for n in range(601)]
    app.start()
    app.finish(corpus)


def test_a_full_disk_holds_the_agent_up_and_loses_nothing(app):
    corpus = Corpus()
    app.kafka.create(app.topic)
    app.kafka.produce(app.topic, corpus.take(1500))
    worker = app.start({"d0": "fill the disk"})
    worker.wait_for_log("no room to write")
    assert app.committed() <= len(dict(app.handed())) < 1500
    resource.prlimit(worker.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    app.finish(corpus)


def test_the_example_in_the_docs(app, monkeypatch):
    page = (Path(__file__).parents[3] / "docs/reference/faust.md").read_text()
    [code] = re.findall(r"```py\n(.*?)```", page, re.S)
    output = unique("unique")
    for name, ours in {
        "kafka://127.0.0.1:9092": f"kafka://{app.kafka.address}",
        "crawl": unique("crawl"),
        "pages": app.topic,
        "unique-pages": output,
        "dedup-state": app.folder / "state",
    }.items():
        assert f'"{name}"' in code
        code = code.replace(f'"{name}"', f'"{ours}"')
    (app.folder / "crawl.py").write_text(code)
    monkeypatch.setenv("PYTHONPATH", str(app.folder), prepend=":")
    app.kafka.create(app.topic)
    app.kafka.create(output)
    app.kafka.produce(app.topic, [document("a", 1), document("copy", 1), document("b", 2)])
    worker = app.launch("crawl", "--datadir", app.folder / "faust", "worker", "-l", "info")

    def passed():
        return {json.loads(record.value)["id"] for record in app.kafka.read(output)}

    worker.wait_for(lambda: "b" in passed(), "the output")
    assert passed() == {"a", "b"}
