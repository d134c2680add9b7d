"""Work on every core, results in order."""

import os
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_MOST_THREADS = 8  # judging is serial, so more would only wait


def map_in_order(
    work: Callable[[Task], Result], tasks: Iterable[Task]
) -> Generator[Result, None, None]:
    """Like `map`. A result is given as soon as it is ready, even while `tasks` blocks."""
    threads = min(_usable_cores(), _MOST_THREADS)
    if threads == 1:
        yield from map(work, tasks)
        return
    pool = ThreadPoolExecutor(threads)
    room = threading.Semaphore(2 * threads)
    results: SimpleQueue[Future[Result] | BaseException | None] = SimpleQueue()

    def submit_all() -> None:
        try:
            for task in tasks:
                room.acquire()
                results.put(pool.submit(work, task))  # raises once the pool is shut down
            results.put(None)
        except BaseException as error:
            results.put(error)

    # A daemon, since nothing can wake it from a read of standard input.
    threading.Thread(target=submit_all, daemon=True).start()
    try:
        while (result := results.get()) is not None:
            if isinstance(result, BaseException):
                raise result
            yield result.result()
            room.release()
    finally:
        pool.shutdown(cancel_futures=True)
        room.release()


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
