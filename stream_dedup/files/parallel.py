"""Work on several threads, results in order."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Generic, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_READ_AHEAD = 2
_TASKS_A_THREAD = 4  # under way at once, so that one slow task does not leave the others idle


def map_in_order(
    work: Callable[[Task], Result], tasks: Iterable[Task], threads: int, *, may_block: bool
) -> Generator[Result, None, None]:
    """Without `threads`, all is done on the caller's.

    A result is given as soon as it is ready, even while `tasks` blocks. Unless it `may_block` for
    good, as a pipe may, it is no longer being read when the generator has been closed.
    """
    if not threads:
        yield from map(work, tasks)
        return
    executor, ahead = ThreadPoolExecutor(threads), _ReadAhead(tasks)
    running: deque[Future[Result]] = deque()
    try:
        while True:
            if running and (len(running) >= _TASKS_A_THREAD * threads or not ahead.has_come()):
                yield running.popleft().result()
            elif (task := ahead.take()) is not None:
                running.append(executor.submit(work, task))
            else:
                break
        while running:
            yield running.popleft().result()
        if ahead.error:
            raise ahead.error
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
        ahead.stop(wait=not may_block)


class _ReadAhead(Generic[Task]):
    """Iterates on a daemon thread, since nothing can wake a read of standard input."""

    def __init__(self, tasks: Iterable[Task]) -> None:
        self.error: BaseException | None = None
        self._queue: SimpleQueue[Task | None] = SimpleQueue()
        self._room = threading.Semaphore(_READ_AHEAD)
        self._is_stopped = False
        self._thread = threading.Thread(target=self._read, args=[tasks], daemon=True)
        self._thread.start()

    def has_come(self) -> bool:
        return not self._queue.empty()

    def take(self) -> Task | None:
        """None at the end, which may be an `error`."""
        task = self._queue.get()
        self._room.release()
        return task

    def stop(self, *, wait: bool) -> None:
        self._is_stopped = True
        self._room.release()
        if wait:
            self._thread.join()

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
