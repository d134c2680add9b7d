"""Work on every core, results in order."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Generic, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_MOST_THREADS = 8  # judging is serial, so more would only wait
_READ_AHEAD = 2


def map_in_order(
    begin: Callable[[Task], Callable[[], Result]], tasks: Iterable[Task]
) -> Generator[Result, None, None]:
    """`begin` runs on the caller's thread, and the function that it returns on another.

    A result is given as soon as it is ready, even while `tasks` blocks.
    """
    threads = min(_usable_cores(), _MOST_THREADS)
    if threads == 1:
        yield from (begin(task)() for task in tasks)
        return
    pool, ahead = ThreadPoolExecutor(threads), _ReadAhead(tasks)
    running: deque[Future[Result]] = deque()
    try:
        while True:
            if running and (len(running) > threads or not ahead.has_come()):
                yield running.popleft().result()
            elif (task := ahead.take()) is not None:
                running.append(pool.submit(begin(task)))
            else:
                break
        yield from (future.result() for future in running)
        if ahead.error:
            raise ahead.error
    finally:
        ahead.stop()
        pool.shutdown(cancel_futures=True)


class _ReadAhead(Generic[Task]):
    """Iterates on a daemon thread, since nothing can wake a read of standard input."""

    def __init__(self, tasks: Iterable[Task]) -> None:
        self.error: BaseException | None = None
        self._queue: SimpleQueue[Task | None] = SimpleQueue()
        self._room = threading.Semaphore(_READ_AHEAD)
        self._is_stopped = False
        threading.Thread(target=self._read, args=[tasks], daemon=True).start()

    def has_come(self) -> bool:
        return not self._queue.empty()

    def take(self) -> Task | None:
        """None at the end, which may be an `error`."""
        task = self._queue.get()
        self._room.release()
        return task

    def stop(self) -> None:
        self._is_stopped = True
        self._room.release()

    def _read(self, tasks: Iterable[Task]) -> None:
        try:
            for task in tasks:
                self._queue.put(task)
                self._room.acquire()
                if self._is_stopped:
                    break
        except BaseException as error:
            self.error = error
        self._queue.put(None)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
