"""A large index holds so many files open that a later one gets a high descriptor."""

import fcntl
import os
import resource
from io import FileIO

from stream_dedup.files.sources import _read_ready


def test_a_pipe_with_a_high_descriptor_is_read_without_waiting_for_more():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 2048), limits[1]))
    low, writing = os.pipe()
    try:
        with FileIO(fcntl.fcntl(low, fcntl.F_DUPFD, 1500)) as pipe:
            with FileIO(writing, "w") as writer:
                writer.write(b"one line\n")
                assert _read_ready(pipe) == b"one line\n"
            assert _read_ready(pipe) == b""
    finally:
        os.close(low)
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
