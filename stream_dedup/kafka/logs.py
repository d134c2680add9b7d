"""A service's log, on stderr: one line an event, plain or JSON, whatever the message holds."""

import json
import logging
from datetime import UTC, datetime

from stream_dedup.errors import printable


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = f"{_time(record)} {record.levelname} {printable(record.getMessage())}"
        if record.exc_info:
            line += f" {printable(self.formatException(record.exc_info))}"
        return line


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        event = {
            "time": _time(record),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
        }
        if record.exc_info:
            event["traceback"] = self.formatException(record.exc_info)
        return json.dumps(event)


def configure_logging(log_format: str, level: str = "info") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if log_format == "json" else _Plain())
    # The libraries repeat each failure many times a second, and we report it anyway.
    # Their own debug lines stay off at any level: aiokafka's hold passwords and records.
    libraries = logging.WARNING if level == "debug" else logging.CRITICAL
    logging.basicConfig(handlers=[handler], level=libraries, force=True)
    logging.getLogger("stream_dedup").setLevel(level.upper())
    logging.captureWarnings(True)


def _time(record: logging.LogRecord) -> str:
    return datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
