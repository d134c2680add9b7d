"""A large index holds so many files open that a later one gets a high descriptor."""

import fcntl
import os
import resource
from concurrent.futures import ThreadPoolExecutor
from io import FileIO

import pytest

from stream_dedup.files.sink import Sink
from stream_dedup.files.sources import _read_ready


@pytest.fixture
def high_pipe():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 2048), limits[1]))
    lows = os.pipe()
    ends = [fcntl.fcntl(low, fcntl.F_DUPFD, 1500) for low in lows]
    for low in lows:
        os.close(low)
    with FileIO(ends[0]) as reader, FileIO(ends[1], "w") as writer:
        yield reader, writer
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_a_pipe_is_read_without_waiting_for_more(high_pipe):
    reader, writer = high_pipe
    with writer:
        writer.write(b"one line\n")
        assert _read_ready(reader) == b"one line\n"
    assert _read_ready(reader) == b""


def test_a_full_pipe_that_does_not_block_is_waited_for(high_pipe):
    reader, writer = high_pipe
    os.set_blocking(writer.fileno(), False)
    data = bytes(range(256)) * 2**16
    with ThreadPoolExecutor(1) as thread:
        read = thread.submit(reader.readall)
        with writer, Sink(f"/dev/fd/{writer.fileno()}", is_atomic=False) as sink:
            sink.write(data)
        assert read.result() == data
