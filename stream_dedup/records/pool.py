"""Child processes that parse and sketch records, since parsing holds the GIL."""

import gc
import logging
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
from typing import TYPE_CHECKING, Any, Self, TypeVar, TypeVarTuple

from stream_dedup.errors import StreamDedupError

if TYPE_CHECKING:
    from stream_dedup.sketch.sketcher import Sketcher

log = logging.getLogger(__name__)
Rest = TypeVarTuple("Rest")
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


def _send(channel: socket.socket, message: object) -> None:
    content = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    channel.sendall(_LENGTH.pack(len(content)))
    channel.sendall(content)


def _receive(channel: socket.socket) -> Any:
    return pickle.loads(_read(channel, *_LENGTH.unpack(_read(channel, _LENGTH.size))))


def _read(channel: socket.socket, length: int) -> bytes:
    content = b""
    while len(content) < length:
        if not (more := channel.recv(length - len(content), socket.MSG_WAITALL)):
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
        self._children: dict[socket.socket, BaseProcess] = {}
        # Last in, first out: children that are not needed stay asleep, and take little memory.
        self._idle: LifoQueue[socket.socket] = LifoQueue()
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

    def call(self, function: Callable[["Sketcher", *Rest], Result], *arguments: *Rest) -> Result:
        """Waits for `function(sketcher, ...)`. All but the sketcher must pickle."""
        if not self.size:
            return function(self.sketcher, *arguments)
        result: Result
        try:
            result, error = self._ask_a_child((function, arguments))
        except ChildDiedError:
            if not self._replaces_children:
                raise
            result, error = self._ask_a_child((function, arguments))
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
            _send(channel, message)
            return _receive(channel)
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
        channel, childs_end = socket.socketpair()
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


def _serve(sketcher: "Sketcher", channel: socket.socket, parents_ends: list[socket.socket]) -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    for end in parents_ends:
        end.close()  # so that a channel reads as closed once the parent has gone
    gc.freeze()  # a collection would copy the memory that is shared with the parent
    with suppress(EOFError, OSError):
        while True:
            function, arguments = _receive(channel)
            try:
                reply = function(sketcher, *arguments), None
            except Exception as error:
                _send(channel, (None, error))
            else:
                _send(channel, reply)


def _died(child: BaseProcess) -> ChildDiedError:
    child.join(5)
    status = child.exitcode or 0
    cause = f"signal {-status}, {signal.strsignal(-status)}" if status < 0 else f"status {status}"
    return ChildDiedError(
        f"child process {child.pid}, which was parsing records, died ({cause}); "
        "if memory ran out, lower --jobs"
    )
