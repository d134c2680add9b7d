from datetime import timedelta

import pytest

from stream_dedup import SettingsError
from stream_dedup.units import format_size, parse_size, parse_window


@pytest.mark.parametrize(
    ("window", "milliseconds"),
    [("90s", 90_000), ("1.5h", 5_400_000), ("7D", 604_800_000), ("Forever", None)],
)
def test_windows(window, milliseconds):
    assert parse_window(window) == milliseconds


@pytest.mark.parametrize("window", ["", "7", "0s", "-1h", "1y", "1M", "1e3s", 60, timedelta(0)])
def test_bad_windows(window):
    with pytest.raises(SettingsError, match="such as 90s"):
        parse_window(window)


@pytest.mark.parametrize("size", ["1536MB", "1.5 GiB", "1.5g", 3 * 2**29, "1610612736"])
def test_sizes(size):
    assert format_size(parse_size(size, "memory")) == "1.5GB"


@pytest.mark.parametrize("size", ["", "MB", "0", -1, "12 parsecs"])
def test_bad_sizes(size):
    with pytest.raises(SettingsError, match="memory must be a size"):
        parse_size(size, "memory")
