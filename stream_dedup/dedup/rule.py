"""When a document counts as a duplicate."""

from dataclasses import dataclass

from stream_dedup.errors import SettingsError

LOWEST_THRESHOLD = 0.25


@dataclass(frozen=True)
class Rule:
    """The settings that may change between runs on one state. A window of None is forever."""

    threshold: float = 0.8
    window_ms: int | None = 7 * 86_400_000
    renew: bool = False

    def __post_init__(self) -> None:
        threshold = self.threshold
        if not (isinstance(threshold, int | float) and LOWEST_THRESHOLD <= threshold <= 1):
            raise SettingsError(
                f"threshold must be a number from {LOWEST_THRESHOLD} to 1, not {threshold!r}"
            )
