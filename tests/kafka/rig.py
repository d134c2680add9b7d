"""One pipeline under test: its topics, its workers, and what came out."""

import json

from tests.kafka.driver import unique, wait_for
from tests.kafka.process import Service

QUICK = "session.timeout.ms=3000\nheartbeat.interval.ms=200\nmetadata.max.age.ms=500\n"


class Rig:
    def __init__(self, kafka, folder, properties=QUICK):
        self.kafka = kafka
        self.folder = folder
        self.input, self.output = unique("in"), unique("out")
        self.name = f"{self.output}-dedup"
        (
            self.requests,
            self.replies,
            self.changelog,
            self.metadata_topic,
            self.rejects,
            self.sketched,
        ) = (
            f"{self.name}-{role}"
            for role in ("requests", "replies", "changelog", "pipeline", "rejects", "sketched")
        )
        self.dropped = f"{self.name}-dropped"
        self.inputs = None
        """The topics to wait for, if not `input` alone."""
        self.workers = []
        folder.mkdir(exist_ok=True)
        self.properties = folder / "client.properties"
        self.properties.write_text(properties)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.kill()

    def logs(self):
        return "".join(f"--- worker {n}\n{worker.log}" for n, worker in enumerate(self.workers))

    def create_input(self, partitions=1, config=None):
        self.kafka.create(self.input, partitions, config)

    def produce(self, messages, **settings):
        self.kafka.produce(self.input, messages, **settings)

    def start(self, *options, state="a", **service):
        """Later options win, so any of these can be overridden."""
        arguments = ["worker", "--broker", self.kafka.address, "--kafka-config", self.properties]
        arguments += ["--input", self.input] if self.inputs is None else []
        arguments += ["--output", self.output]
        arguments += ["--state", self.folder / state, *options]
        log_file = self.folder / f"worker-{len(self.workers)}.log"
        self.workers.append(Service(arguments, log_file, **service))
        return self.workers[-1]

    def settle(self, *workers):
        """Waits until the workers have committed all there is to read."""
        for worker in workers:
            worker.wait_for(self.drained, "the pipeline drains")
        wait_for(self.drained, "the pipeline to drain")

    def drained(self):
        if self.metadata_topic not in (topics := self.kafka.topics()) or self.output not in topics:
            return False
        return all(map(self._consumed, self.inputs or [self.input])) and self._visible()

    def _consumed(self, topic):
        offsets = self.kafka.offsets(self.name)
        bounds = enumerate(self.kafka.bounds(topic))
        return all(max(offsets.get((topic, n), 0), first) >= end for n, (first, end) in bounds)

    def _visible(self):
        """A commit's markers reach each partition a moment apart."""
        return all(
            self.kafka.bounds(topic) == self.kafka.bounds(topic, "read_committed")
            for topic in {self.output, self.rejects, self.dropped} & {*self.kafka.topics()}
        )

    def run(self, *options, **settings):
        """One worker, from its start until it has stopped with nothing left to do."""
        worker = self.start(*options, **settings).wait_until_ready()
        self.settle(worker)
        worker.stop()
        return worker

    def records(self):
        return self.kafka.read(self.output)

    def events(self):
        return [json.loads(record.value) for record in self.records()]

    def verdicts(self):
        """{id: verdict} of tag mode's output, in which no id may repeat."""
        events = self.events()
        verdicts = {event["id"]: event["dedup"] for event in events}
        assert len(verdicts) == len(events), "a record came out twice"
        return verdicts

    def rejected(self):
        return self.kafka.read(self.rejects)


def header(record, name):
    [value] = [value for key, value in record.headers if key == name]
    return value.decode()
