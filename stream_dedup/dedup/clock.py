"""The wall clock, and the time of a record that has none."""

import time

UNDATED = 2**60
"""Stands for the time of the last record that had one."""


def wall_clock() -> int:
    return time.time_ns() // 1_000_000
