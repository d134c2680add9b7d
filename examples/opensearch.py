"""Collapses near-duplicates in OpenSearch, from the feed of a worker with --mode feed --upsert.

    python examples/opensearch.py http://127.0.0.1:9200/pages 127.0.0.1:9092 pages-feed

Your indexer calls `put` and `delete`, and this program follows the feed. Each writes only its own
fields of a document, with partial updates, so they may run in any order.
"""

import asyncio
import hashlib
import json
import sys
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from aiokafka import AIOKafkaConsumer

FIELDS = {
    "id": {"type": "keyword"},
    "text": {"type": "text"},  # the indexer's
    "indexed": {"type": "boolean"},  # the indexer's
    "cluster": {"type": "keyword"},  # the feed's
    "status": {"type": "keyword"},  # the feed's
}
IS_INDEXED = {"term": {"indexed": True}}


class Index:
    def __init__(self, url):
        self.url = url
        try:
            self.send("PUT", "", {})
        except HTTPError as error:
            if b"resource_already_exists" not in error.read():
                raise
        self.send("PUT", "/_mapping", {"properties": FIELDS})

    def put(self, id, text):
        """Indexes a page, or indexes it again. A plain index request would erase its cluster."""
        self._update({id: {"text": text, "indexed": True}})

    def delete(self, id):
        """Also send a tombstone to the worker's input, with the same key as the page."""
        self._update({id: {"text": None, "indexed": False}})

    def apply(self, events):
        """Stores the latest feed event for each id. None is a tombstone."""
        self._update({id: _feed_fields(id, event) for id, event in events.items()})

    def search(self, words, size=10):
        """For each cluster, best first: the id to show, and the ids of other copies that match."""
        original_first = [{"status": "desc"}, "_score"]
        copies = {"name": "copies", "size": 5, "sort": original_first, "_source": ["id"]}
        body = {
            "query": {"bool": {"must": {"match": {"text": words}}, "filter": IS_INDEXED}},
            "collapse": {"field": "cluster", "inner_hits": copies},
            "size": size,
            "_source": False,
        }
        hits = self.send("POST", "/_search", body)["hits"]["hits"]
        groups = [_ids(hit["inner_hits"]["copies"]) for hit in hits]
        return [(shown, others) for shown, *others in groups]

    def copies(self, id, size=100):
        """The other pages of this page's cluster, whether or not they match a query."""
        cluster = self.send("GET", f"/_doc/{_key(id)}")["_source"]["cluster"]
        members = [{"term": {"cluster": cluster}}, IS_INDEXED]
        query = {"bool": {"filter": members, "must_not": {"term": {"id": id}}}}
        return _ids(self.send("POST", "/_search", {"query": query, "sort": "id", "size": size}))

    def send(self, method, path, *lines):
        body = "".join(json.dumps(line) + "\n" for line in lines).encode() or None
        request = Request(
            self.url + path, body, {"Content-Type": "application/json"}, method=method
        )
        with urlopen(request, timeout=60) as response:
            return json.load(response)

    def _update(self, changes):
        lines = []
        for id, fields in changes.items():
            new = {"id": id, "indexed": False, **_feed_fields(id, None), **fields}
            lines.append({"update": {"_id": _key(id), "retry_on_conflict": 10}})
            lines.append({"doc": fields, "upsert": new, "_source": ["indexed", "status"]})
        deletes = []
        for item in self.send("POST", "/_bulk", *lines)["items"]:
            if error := (result := item["update"]).get("error"):
                raise RuntimeError(error)
            stored = result["get"]["_source"]
            if not (stored["indexed"] or stored.get("status")):
                # Both writers have deleted it. This fails, as it should, if one has written since.
                since = {"if_seq_no": result["_seq_no"], "if_primary_term": result["_primary_term"]}
                deletes.append({"delete": {"_id": result["_id"], **since}})
        if deletes:
            self.send("POST", "/_bulk", *deletes)


def _feed_fields(id, event):
    """A page without a cluster gets one of its own, or all such pages would collapse into one."""
    event = event or {}
    return {"cluster": event.get("cluster") or f"alone {_key(id)}", "status": event.get("status")}


def _key(id):
    return hashlib.sha256(id.encode()).hexdigest()  # a URL may be over the 512 bytes of an _id


def _ids(answer):
    return [hit["_source"]["id"] for hit in answer["hits"]["hits"]]


async def follow(index, broker, topic):
    async with AIOKafkaConsumer(
        topic,
        bootstrap_servers=broker,
        group_id=f"{topic}-opensearch",
        isolation_level="read_committed",
        auto_offset_reset="earliest",
        enable_auto_commit=False,
    ) as consumer:
        while True:
            fetched = await consumer.getmany(timeout_ms=1000, max_records=1000)
            records = [record for partition in fetched.values() for record in partition]
            if events := {r.key.decode(): r.value and json.loads(r.value) for r in records}:
                await asyncio.to_thread(index.apply, events)
                await consumer.commit()


if __name__ == "__main__":
    url, broker, topic = sys.argv[1:]
    asyncio.run(follow(Index(url), broker, topic))
