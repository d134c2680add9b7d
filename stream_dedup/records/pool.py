"""Child processes that parse and sketch records, since parsing holds the GIL."""

import gc
import logging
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

log = logging.getLogger(__name__)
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

    def __init__(self, end: socket.socket, memory: mmap.mmap | None) -> None:
        self._socket = end
        self._memory = memory

    def send(self, message: object) -> None:
        overflow = b"" if self._share(message) else pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self._socket.sendall(_LENGTH.pack(len(overflow)) + overflow)

    def receive(self) -> Any:
        (length,) = _LENGTH.unpack(self._read(_LENGTH.size))
        return pickle.loads(self._read(length) or self._memory or b"")

    def close(self) -> None:
        self._socket.close()

    def _share(self, message: object) -> bool:
        if self._memory is not None:
            with suppress(ValueError):  # it does not fit
                self._memory.seek(0)
                pickle.dump(message, self._memory, pickle.HIGHEST_PROTOCOL)
                return True
        return False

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

    With `replaces_children`, a call whose child dies is tried once more, and the child is replaced.

    ProcessPoolExecutor would leave them running after a kill, and would pass all data through two
    threads of its own, which wait for the GIL after every 64 KB.
    """

    def __init__(self, sketcher: "Sketcher", size: int, *, replaces_children: bool = False) -> None:
        self.sketcher = sketcher
        self.size = size
        self._replaces_children = replaces_children
        self._children: dict[_Channel, BaseProcess] = {}
        # Last in, first out: children that are not needed stay asleep, and take little memory.
        self._idle: LifoQueue[_Channel] = LifoQueue()
        try:
            for _ in range(size):
                self._start_child(by_fork=True)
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
        result: Result
        try:
            result, error = self._ask_a_child((function, arguments, keywords))
        except ChildDiedError:
            if not self._replaces_children:
                raise
            result, error = self._ask_a_child((function, arguments, keywords))
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        for child in self._children.values():
            child.kill()
        for channel, child in self._children.items():
            child.join()
            channel.close()

    def _ask_a_child(self, message: object) -> Any:
        channel = self._idle.get()
        try:
            channel.send(message)
            return channel.receive()
        except (EOFError, OSError):
            died = _died(self._children[channel])
            if self._replaces_children:
                log.warning("%s; starting another", died)
                # A fork would now inherit the index, its lock and the clients' connections.
                self._start_child(by_fork=False)
                channel.close()
                del self._children[channel]
            raise died from None
        finally:
            if channel in self._children:
                self._idle.put(channel)

    def _start_child(self, *, by_fork: bool) -> None:
        memory = mmap.mmap(-1, _SHARED_BYTES) if by_fork else None
        channel, childs_end = (_Channel(end, memory) for end in socket.socketpair())
        start = (
            multiprocessing.context.ForkProcess if by_fork else multiprocessing.context.SpawnProcess
        )
        inherited = [channel, *self._children] if by_fork else []
        child = start(target=_serve, args=(self.sketcher, childs_end, inherited))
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
