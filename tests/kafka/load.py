"""A steady flow of input, from a thread, while a test does harm."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from tests.kafka.driver import Driver


@contextmanager
def flowing(rig, corpus, per_turn=40):
    """Every record taken from the corpus is in the input exactly once by the end."""
    done = threading.Event()

    def produce():
        with Driver(rig.kafka.address) as kafka:
            while not done.wait(0.1):
                kafka.produce(rig.input, corpus.take(per_turn))

    with ThreadPoolExecutor(1) as thread:
        producing = thread.submit(produce)
        try:
            yield
        finally:
            done.set()
        producing.result()
