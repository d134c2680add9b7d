"""The topics that a worker creates are as durable as its input, whatever the brokers' defaults."""

import pytest


@pytest.mark.parametrize(
    ("assignment", "in_sync", "options", "expected"),
    [
        ([1, 2], 1, [], (2, "1")),
        ([1, 2, 3], 3, [], (3, "3")),
        ([1, 2, 3], 3, ["--replication-factor=1"], (1, "1")),
        ([1, 2], 2, ["--replication-factor=3", "--topic-config=min.insync.replicas=1"], (3, "1")),
    ],
)
def test_replication_follows_the_input_or_the_options(rig, assignment, in_sync, options, expected):
    rig.kafka.create(rig.input, config={"min.insync.replicas": in_sync}, assignment=assignment)
    rig.start(*options).wait_until_ready()
    names = [rig.output, rig.rejects, rig.requests, rig.replies, rig.changelog, rig.metadata_topic]
    found = {
        topic["topic"]: (
            len(topic["partitions"][0]["replicas"]),
            rig.kafka.config(topic["topic"])["min.insync.replicas"],
        )
        for topic in rig.kafka.admin(lambda admin: admin.describe_topics(names))
    }
    assert found == dict.fromkeys(names, expected)
