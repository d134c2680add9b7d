"""Failures on Kafka that waiting will not mend."""

from stream_dedup.errors import StreamDedupError


class AccessError(StreamDedupError):
    """The cluster refuses these credentials, or a permission is missing."""


class TopicError(StreamDedupError):
    """A topic is missing, cannot be created, or has settings that would lose records."""


class UnsupportedRequestError(StreamDedupError):
    """A broker offers no version of a request that this client can send."""


class PipelineError(StreamDedupError):
    """Going on would lose or repeat records, so an operator has to decide."""


class OtherRuleError(PipelineError):
    """This worker's rule is not the pipeline's, so it has to read that again before it joins."""
