"""Shares and similarities for people. Rounding never turns "nearly" into "all" or "none"."""


def percent(share: float) -> str:
    if 0 < share < 0.001:
        return "<0.1%"
    return f"{min(share, 0.999) if share < 1 else share:.1%}"


def similarity(value: float) -> str:
    """Two decimals, and up to four if it has them."""
    digits = f"{min(value, 0.9999) if value < 1 else value:.4f}"
    return digits[:-2] + digits[-2:].rstrip("0")
