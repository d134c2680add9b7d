"""The receipts that `run` left in the states of 0.1.0 to 0.3.0."""


def complete_options(
    stored: dict[str, str], defaults: dict[str, str], current: dict[str, str]
) -> dict[str, str]:
    """An option that is newer than the receipt had its default.

    What has no such default, like the way to read a file or today's guard, is taken on trust.
    """
    return current | defaults | stored
