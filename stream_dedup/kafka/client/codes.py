"""Kafka's error codes, as its protocol documentation names and classifies them.

aiokafka knows few codes above 72, and takes some retriable ones below that for fatal.
"""

from enum import IntEnum

from aiokafka.errors import kafka_errors


class Code(IntEnum):
    """The codes that this client acts on, and those that it may meet and aiokafka cannot name."""

    NONE = 0
    OFFSET_OUT_OF_RANGE = 1
    CORRUPT_MESSAGE = 2
    UNKNOWN_TOPIC_OR_PARTITION = 3
    LEADER_NOT_AVAILABLE = 5
    MESSAGE_TOO_LARGE = 10
    NETWORK_EXCEPTION = 13
    COORDINATOR_NOT_AVAILABLE = 15
    RECORD_LIST_TOO_LARGE = 18
    NOT_ENOUGH_REPLICAS = 19
    NOT_ENOUGH_REPLICAS_AFTER_APPEND = 20
    ILLEGAL_GENERATION = 22
    INCONSISTENT_GROUP_PROTOCOL = 23
    UNKNOWN_MEMBER_ID = 25
    INVALID_SESSION_TIMEOUT = 26
    REBALANCE_IN_PROGRESS = 27
    TOPIC_AUTHORIZATION_FAILED = 29
    GROUP_AUTHORIZATION_FAILED = 30
    CLUSTER_AUTHORIZATION_FAILED = 31
    INVALID_TIMESTAMP = 32
    UNSUPPORTED_VERSION = 35
    TOPIC_ALREADY_EXISTS = 36
    INVALID_CONFIG = 40
    UNSUPPORTED_FOR_MESSAGE_FORMAT = 43
    POLICY_VIOLATION = 44
    INVALID_PRODUCER_EPOCH = 47
    INVALID_TXN_STATE = 48
    INVALID_TRANSACTION_TIMEOUT = 50
    CONCURRENT_TRANSACTIONS = 51
    TRANSACTIONAL_ID_AUTHORIZATION_FAILED = 53
    OPERATION_NOT_ATTEMPTED = 55
    FENCED_LEADER_EPOCH = 74
    UNKNOWN_LEADER_EPOCH = 75
    UNSUPPORTED_COMPRESSION_TYPE = 76
    OFFSET_NOT_AVAILABLE = 78
    MEMBER_ID_REQUIRED = 79
    GROUP_MAX_SIZE_REACHED = 81
    INVALID_RECORD = 87
    UNSTABLE_OFFSET_COMMIT = 88
    THROTTLING_QUOTA_EXCEEDED = 89
    PRODUCER_FENCED = 90
    TRANSACTIONAL_ID_NOT_FOUND = 105
    TRANSACTION_ABORTABLE = 120


# fmt: off
RETRIABLE = frozenset({
    2, 3, 5, 6, 7, 9, 13, 14, 15, 16, 19, 20, 41, 51, 56, 70, 71, 72, 74, 75, 78, 80,
    83, 84, 88, 89, 100, 103, 106, 122, 123, 133,
})
# fmt: on
_NAMES = {code: error.message for code, error in kafka_errors.items()}
_NAMES |= {code.value: code.name for code in Code}
_SEE_MANUAL = 'if this goes on, see "A hanging transaction" in docs/reference/operations.md'
_FENCED = "fenced, because another worker took over or the transaction timed out"
_REBALANCED = "the group has assigned the partitions again"
_CAUSES: dict[int, str] = {
    Code.CONCURRENT_TRANSACTIONS: f"a transaction is still ending ({_SEE_MANUAL})",
    Code.UNSTABLE_OFFSET_COMMIT: f"a transaction has an offset pending ({_SEE_MANUAL})",
    Code.INVALID_PRODUCER_EPOCH: _FENCED,
    Code.PRODUCER_FENCED: _FENCED,
    Code.ILLEGAL_GENERATION: _REBALANCED,
    Code.UNKNOWN_MEMBER_ID: _REBALANCED,
    Code.LEADER_NOT_AVAILABLE: "a partition has no leader",
    Code.COORDINATOR_NOT_AVAILABLE: "the coordinator is down, or too few replicas are in sync",
    Code.NOT_ENOUGH_REPLICAS: "fewer replicas are in sync than min.insync.replicas",
    Code.NOT_ENOUGH_REPLICAS_AFTER_APPEND: "fewer replicas are in sync than min.insync.replicas",
    Code.INCONSISTENT_GROUP_PROTOCOL: (
        "it has members that this worker cannot work beside, such as workers with another rule "
        "or of an earlier release: stop them all"
    ),
}


class BrokerError(Exception):
    """A broker answered with an error code. `about` names a topic, group or transactional id."""

    def __init__(self, code: int, about: str = "", broker: str = "") -> None:
        super().__init__(code, about)
        self.code, self.about, self.broker = code, about, broker

    def __str__(self) -> str:
        answer = f"{self.broker or 'a broker'} answered {code_name(self.code)}"
        answer += f" for {self.about}" if self.about else ""
        return f"{_CAUSES[self.code]}: {answer}" if self.code in _CAUSES else answer


def code_name(code: int) -> str:
    return str(_NAMES.get(code, f"error {code}"))


def check(code: int, about: str = "") -> None:
    """Raises BrokerError unless the code is zero. `Cluster` adds the broker's address."""
    if code:
        raise BrokerError(code, about)
