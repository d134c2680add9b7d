"""Child processes that parse and sketch records, since parsing holds the GIL."""

import gc
import math
import multiprocessing
import os
import pickle
import signal
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.process import BaseProcess
from pathlib import Path
from queue import LifoQueue
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Self, TypeVar

from stream_dedup.errors import StreamDedupError

if TYPE_CHECKING:
    from stream_dedup.sketch.sketcher import Sketcher

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LENGTH = struct.Struct("<Q")
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM}
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


class ChildDiedError(StreamDedupError):
    """A child process ended while it was needed."""


def usable_cores() -> int:
    """Those that this process may run on, or fewer if its container has a quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # no such file, or a quota of "max"
        quota, period = map(int, _CPU_QUOTA.read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


class Pool:
    """Calls functions in `size` children, for any number of threads. With none, in the caller.

    The children are forked at once, so they start in milliseconds and share the sketcher. Make the
    pool before opening an index or an output, whose locks they would otherwise hold. They ignore
    Ctrl-C, and end when the pool is closed or their parent has gone.

    ProcessPoolExecutor would leave them running after a kill, and would pass all data through two
    threads of its own, which wait for the GIL after every 64 KB.
    """

    def __init__(self, sketcher: "Sketcher", size: int) -> None:
        self.sketcher = sketcher
        self.size = size
        self._children: dict[socket.socket, BaseProcess] = {}
        # Last in, first out: children that are not needed stay asleep, and take little memory.
        self._idle: LifoQueue[socket.socket] = LifoQueue()
        try:
            for _ in range(size):
                self._fork()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def call(
        self,
        function: Callable[Concatenate["Sketcher", Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        """Waits for `function(sketcher, ...)`. All but the sketcher must pickle."""
        if not self.size:
            return function(self.sketcher, *arguments, **keywords)
        request = _framed((function, arguments, keywords))
        line = self._idle.get()
        try:
            line.sendall(request)
            reply = _receive(line)
        except (EOFError, OSError):
            raise _died(self._children[line]) from None
        finally:
            self._idle.put(line)
        result: Result
        result, error = pickle.loads(reply)
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        for child in self._children.values():
            child.kill()
        for line, child in self._children.items():
            child.join()
            line.close()

    def _fork(self) -> None:
        line, childs_end = socket.socketpair()
        child = multiprocessing.get_context("fork").Process(
            target=_serve, args=(self.sketcher, childs_end, [line, *self._children])
        )
        # Held back until the child ignores them, and until the parent knows whom to stop.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        try:
            child.start()
            self._children[line] = child
            self._idle.put(line)
        finally:
            childs_end.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _serve(sketcher: "Sketcher", line: socket.socket, parents_ends: list[socket.socket]) -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    for end in parents_ends:
        end.close()  # so that a line reads as closed once the parent has gone
    gc.freeze()  # a collection would copy the memory that is shared with the parent
    with suppress(EOFError, OSError):
        while True:
            request = _receive(line)
            try:
                function, arguments, keywords = pickle.loads(request)
                reply = _framed((function(sketcher, *arguments, **keywords), None))
            except Exception as error:
                reply = _framed((None, error))
            line.sendall(reply)


def _framed(message: Any) -> bytes:
    content = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return _LENGTH.pack(len(content)) + content


def _receive(line: socket.socket) -> bytes:
    (length,) = _LENGTH.unpack(_read(line, _LENGTH.size))
    return _read(line, length)


def _read(line: socket.socket, length: int) -> bytes:
    content = b""
    while len(content) < length:
        if not (more := line.recv(length - len(content), socket.MSG_WAITALL)):
            raise EOFError
        content += more
    return content


def _died(child: BaseProcess) -> ChildDiedError:
    child.join(5)
    status = child.exitcode or 0
    cause = f"signal {-status}, {signal.strsignal(-status)}" if status < 0 else f"status {status}"
    return ChildDiedError(
        f"child process {child.pid}, which was parsing records, died ({cause}); "
        "if memory ran out, lower --jobs"
    )
