import subprocess
import sys

import pytest

PROGRAM = r"""
import logging, sys
from stream_dedup.kafka.logs import configure_logging
configure_logging(sys.argv[1], "debug")
logging.getLogger("aiokafka.conn").debug("a request, with the password in it")
logging.getLogger("stream_dedup.x").info("id %s", 'a"\n\x1b[31m\u2028', exc_info=ValueError("x\ny"))
"""


@pytest.mark.parametrize("log_format", ["plain", "json"])
def test_an_event_is_one_printable_line(log_format):
    result = subprocess.run([sys.executable, "-c", PROGRAM, log_format], capture_output=True)
    [line] = result.stderr.decode().splitlines()
    assert line.isprintable()
    assert "[31m" in line
    assert "ValueError" in line
    assert result.stdout == b""
