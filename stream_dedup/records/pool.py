"""Child processes that parse and sketch records, since parsing holds the GIL."""

import gc
import math
import mmap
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
_SHARED_BYTES = 2**22  # holds a usual batch, or its sketches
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


class _Channel:
    """One end of a line between two processes, which take turns to send.

    A message goes through their shared memory if it fits, and the socket only announces it. That
    saves three copies, and the waits for a socket's small buffer to drain.
    """

    def __init__(self, end: socket.socket, memory: mmap.mmap) -> None:
        self._socket = end
        self._memory = memory

    def send(self, message: object) -> None:
        self._memory.seek(0)
        try:
            pickle.dump(message, self._memory, pickle.HIGHEST_PROTOCOL)
            overflow = b""
        except ValueError:
            overflow = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self._socket.sendall(_LENGTH.pack(len(overflow)) + overflow)

    def receive(self) -> Any:
        (length,) = _LENGTH.unpack(self._read(_LENGTH.size))
        return pickle.loads(self._read(length) if length else self._memory)

    def close(self) -> None:
        self._socket.close()

    def _read(self, length: int) -> bytes:
        content = b""
        while len(content) < length:
            if not (more := self._socket.recv(length - len(content), socket.MSG_WAITALL)):
                raise EOFError
            content += more
        return content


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
        self._children: dict[_Channel, BaseProcess] = {}
        # Last in, first out: children that are not needed stay asleep, and take little memory.
        self._idle: LifoQueue[_Channel] = LifoQueue()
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
        channel = self._idle.get()
        result: Result
        try:
            channel.send((function, arguments, keywords))
            result, error = channel.receive()
        except (EOFError, OSError):
            raise _died(self._children[channel]) from None
        finally:
            self._idle.put(channel)
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        for child in self._children.values():
            child.kill()
        for channel, child in self._children.items():
            child.join()
            channel.close()

    def _fork(self) -> None:
        memory = mmap.mmap(-1, _SHARED_BYTES)
        channel, childs_end = (_Channel(end, memory) for end in socket.socketpair())
        child = multiprocessing.get_context("fork").Process(
            target=_serve, args=(self.sketcher, childs_end, [channel, *self._children])
        )
        # Held back until the child ignores them, and until the parent knows whom to stop.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        try:
            child.start()
            self._children[channel] = child
            self._idle.put(channel)
        finally:
            childs_end.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _serve(sketcher: "Sketcher", channel: _Channel, parents_ends: list[_Channel]) -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    for end in parents_ends:
        end.close()  # so that a channel reads as closed once the parent has gone
    gc.freeze()  # a collection would copy the memory that is shared with the parent
    with suppress(EOFError, OSError):
        while True:
            function, arguments, keywords = channel.receive()
            try:
                reply = function(sketcher, *arguments, **keywords), None
            except Exception as error:
                channel.send((None, error))
            else:
                channel.send(reply)


def _died(child: BaseProcess) -> ChildDiedError:
    child.join(5)
    status = child.exitcode or 0
    cause = f"signal {-status}, {signal.strsignal(-status)}" if status < 0 else f"status {status}"
    return ChildDiedError(
        f"child process {child.pid}, which was parsing records, died ({cause}); "
        "if memory ran out, lower --jobs"
    )
