"""How the memory budget is shared out."""

from dataclasses import dataclass

from stream_dedup.errors import SettingsError
from stream_dedup.units import format_size

SMALLEST = 16 * 2**20
_AMPLE_CACHE = 32 * 2**20
_LARGEST_WRITE_BUFFER = 16 * 2**20


@dataclass(frozen=True)
class Budget:
    """Bytes for each part of the index."""

    total: int

    def __post_init__(self) -> None:
        if self.total < SMALLEST:
            raise SettingsError(
                f"memory must be at least {format_size(SMALLEST)} for each index, "
                f"not {format_size(self.total)}"
            )

    @property
    def open_table(self) -> int:
        return self.total * 3 // 10

    @property
    def cache(self) -> int:
        # It need hold little more than RocksDB's block indexes: the system caches the blocks.
        return max(min(self.total // 25, _AMPLE_CACHE), self.total // 128)

    @property
    def prefilter(self) -> int:
        return self.total // 20

    @property
    def write_buffer(self) -> int:
        return min(self.total // 32, _LARGEST_WRITE_BUFFER)

    @property
    def filters(self) -> int:
        # One write buffer fills while another is flushed.
        return self.total - self.open_table - self.cache - self.prefilter - 2 * self.write_buffer
