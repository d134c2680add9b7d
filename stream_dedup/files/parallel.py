"""Work on several threads, results in order."""

import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_TASKS_A_THREAD = 4  # under way at once, so that one slow task does not leave the others idle


def map_in_order(
    work: Callable[[Task], Result], tasks: Iterable[Task], threads: int, *, may_block: bool
) -> Generator[Result, None, None]:
    """A result is given as soon as it is ready, even while `tasks` blocks.

    Unless it `may_block` for good, as a pipe may, it is not read once the generator is closed.
    """
    executor, room = ThreadPoolExecutor(threads), threading.Semaphore(_TASKS_A_THREAD * threads)
    futures: SimpleQueue[Future[Result] | BaseException | None] = SimpleQueue()

    def submit_all() -> None:
        try:
            for task in tasks:
                room.acquire()
                futures.put(executor.submit(work, task))  # which raises after the shutdown
        except BaseException as error:
            futures.put(error)
        futures.put(None)

    def take() -> Future[Result] | BaseException | None:
        while True:
            with suppress(Empty):  # a signal that comes just before a wait is seen only after it
                return futures.get(timeout=0.5)

    # A daemon, since nothing can wake a read of standard input.
    reading = threading.Thread(target=submit_all, daemon=True)
    reading.start()
    try:
        for future in iter(take, None):
            if isinstance(future, BaseException):
                raise future
            yield future.result()
            room.release()
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
        room.release()
        if not may_block:
            reading.join()
