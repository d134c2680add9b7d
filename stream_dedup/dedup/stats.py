"""An engine's figures, for summaries and metrics."""

from dataclasses import dataclass


@dataclass
class Stats:
    """The last three count documents judged since the engine was opened."""

    originals: int = 0
    memory_bytes: int = 0
    disk_bytes: int = 0
    future_times: int = 0
    """Too far ahead of the wall clock to move the clock."""
    late_times: int = 0
    """A window or more behind the clock."""
    crowded: int = 0
    """Passed over at least one full bucket."""
