"""Values as confluent-kafka's serializers write them, and a gateway before the real registry."""

import importlib
import json
import subprocess
import sys
import urllib.error
import urllib.request

from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext

from tests.kafka.driver import unique
from tests.kafka.web_service import WebService

AUTHOR_PROTO = 'syntax = "proto3"; package news; message Author { string name = 1; }'
STORY_PROTO = """
syntax = "proto3";
package news;
import "news_author.proto";
import "google/protobuf/struct.proto";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
import "google/type/date.proto";
message Note { string id = 1; string text = 2; Note reply = 3; }
message Story {
  enum Desk { HOME = 0; SPORT = 1; }
  map<string, string> labels = 1;
  message Part { string text = 1; }
  int64 id = 2;
  Desk desk = 3;
  repeated Part parts = 4;
  Author author = 5;
  google.protobuf.Timestamp at = 6;
  google.protobuf.StringValue title = 7;
  oneof body { string plain = 8; bytes raw = 9; }
  google.protobuf.Struct extra = 10;
  google.type.Date day = 11;
}
"""


def record(name, /, **fields):
    members = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": members}


class Writers:
    def __init__(self, url, folder):
        self.url = url
        self._client = SchemaRegistryClient({"url": url})
        (folder / "news_author.proto").write_text(AUTHOR_PROTO)
        (folder / "news_story.proto").write_text(STORY_PROTO)
        packages = importlib.import_module("google.type").__path__[0] + "/../.."
        command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", f"-I{packages}"]
        command += ["--python_out=.", "news_author.proto", "news_story.proto"]
        subprocess.run(command, cwd=folder, check=True)
        sys.path.append(str(folder))
        self.news = importlib.import_module("news_story_pb2")
        sys.path.remove(str(folder))

    def register(self, text, kind, references=None):
        """The prefix of values in this schema. `references` has texts, by name."""
        return b"\0" + self._client.register_schema(
            unique(), self._schema(text, kind, references)
        ).to_bytes(4)

    def avro(self, schema, references=None):
        texts = {name: json.dumps(each) for name, each in (references or {}).items()}
        return _bound(AvroSerializer(self._client, self._schema(json.dumps(schema), "AVRO", texts)))

    def json(self):
        schema = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "Story"}
        return _bound(JSONSerializer(json.dumps(schema), self._client))

    def protobuf(self, message):
        return _bound(ProtobufSerializer(type(message), self._client))(message)

    def gateway(self, admits=lambda headers: True, certificate=None):
        def answer(path, headers, _):
            if not admits(headers):
                return 401, {"error_code": 401}
            try:
                with urllib.request.urlopen(self.url + path) as response:
                    return response.status, json.load(response)
            except urllib.error.HTTPError as error:
                return error.code, json.load(error)

        return WebService(answer, certificate)

    def _schema(self, text, kind, references):
        listed = []
        for name, referred in (references or {}).items():
            self._client.register_schema(subject := unique("a/b"), Schema(referred, kind))
            listed.append(SchemaReference(name, subject, 1))
        return Schema(text, kind, listed)


def _bound(serializer):
    context = SerializationContext(unique(), "value")
    return lambda value: serializer(value, context)
