"""`serve` under test. Every answer is held to schemas/openapi.json."""

import http.client
import json
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

from jsonschema import Draft202012Validator

from tests.kafka.driver import PATIENCE, Message, unique
from tests.kafka.process import Service

ROOT = Path(__file__).parents[3]
OPENAPI = json.loads((ROOT / "schemas/openapi.json").read_text())


def verdict(id, cluster, duplicate_of=None):
    """A feed event. `cluster` is a number, or None for an empty document."""
    status = "empty" if cluster is None else "duplicate" if duplicate_of else "original"
    return {
        "id": id,
        "status": status,
        "duplicate_of": duplicate_of,
        "similarity": 0.9312 if duplicate_of else None,
        "cluster": None if cluster is None else f"{cluster:016x}",
    }


def event(id, cluster, duplicate_of=None):
    return Message(verdict(id, cluster, duplicate_of), id.encode())


def tombstone(id):
    return Message(None, id.encode())


class Replica(Service):
    token = None

    def request(self, method, path, body=None, headers=None):
        """(status, decoded body), of an answer that the description allows."""
        if headers is None:
            headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, PATIENCE)) as connection:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            content = response.read().decode()
        media_type = response.headers.get_content_type()
        answer = json.loads(content) if media_type == "application/json" else content
        route = next((r for r in OPENAPI["paths"] if "{" in r and path.startswith(r[:13])), path)
        if response.status != 405:
            operation = OPENAPI["paths"][route][method.lower()]
            described = operation["responses"][str(response.status)]
            if "$ref" in described:
                described = OPENAPI["components"]["responses"][described["$ref"].split("/")[-1]]
            assert all(name in response.headers for name in described.get("headers", ()))
            schema = described["content"][media_type]["schema"]
            Draft202012Validator({**schema, "components": OPENAPI["components"]}).validate(answer)
        return response.status, answer

    def post(self, route, **body):
        status, answer = self.request("POST", f"/v1/{route}", json.dumps(body))
        assert status == 200, answer
        return answer

    def collapse(self, *ids, **members):
        return self.post("collapse", ids=ids, **members)

    def pages(self, cluster, limit=100):
        """The ids on each page of a cluster's members. Every page must give their number."""
        pages, answer, sizes = [], {"next": ""}, set()
        while "next" in answer:
            query = f"limit={limit}&cursor={answer['next']}"
            status, answer = self.request("GET", f"/v1/clusters/{cluster}?{query}")
            if status == 404:
                break
            pages.append([member["id"] for member in answer["members"]])
            sizes.add(answer["size"])
        assert sizes <= {sum(map(len, pages))}
        return pages

    def document(self, id):
        """Its verdict, or None."""
        status, answer = self.request("GET", f"/v1/documents/{quote(id, safe='')}")
        assert status in (200, 404), answer
        return answer if status == 200 else None

    def wait_for_document(self, id):
        return self.wait_for(lambda: self.document(id), id)


class Feed:
    """A topic, which is not created yet, and the replicas that follow it."""

    def __init__(self, kafka, folder, properties="metadata.max.age.ms=300\n"):
        self.kafka = kafka
        self.folder = folder
        self.topic = unique("feed")
        self._replicas = []
        self._properties = folder / "serve.properties"
        self._properties.write_text(properties)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for replica in self._replicas:
            replica.kill()
            print(replica.log)  # shown if the test fails

    def create(self, partitions=1, config=None):
        self.kafka.create(self.topic, partitions, config or {"cleanup.policy": "compact"})

    def produce(self, *messages, **settings):
        self.kafka.produce(self.topic, messages, **settings)

    def start(self, *options, state="a", **popen):
        """Later options win, so any of these can be overridden."""
        arguments = ["serve", "--broker", self.kafka.address, "--kafka-config", self._properties]
        arguments += ["--feed", self.topic, "--state", self.folder / state, *options]
        log_file = self.folder / f"serve-{len(self._replicas)}.log"
        self._replicas.append(Replica(arguments, log_file, **popen))
        return self._replicas[-1]
