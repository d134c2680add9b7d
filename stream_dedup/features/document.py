"""What can be sketched: a text, several weighted texts, or features with weights."""

import math
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

from stream_dedup.errors import DocumentError

# A set's largest weight lies between these, so that neither its total nor its scaling overflows.
LIGHTEST, HEAVIEST = 1e-250, 1e250
LIGHTEST_FIELD, HEAVIEST_FIELD = 1e-9, 1e9
LONGEST_SHINGLE = 64


@dataclass(frozen=True, init=False)
class Fields:
    """Texts that make one document, each with a weight: `Fields([(title, 3), (body, 1)])`.

    No feature spans two texts. A feature found in several gets the sum of its weights in each.
    A text may be None, which is read as "" and keeps its place for the guard `each-field`.
    """

    parts: tuple[tuple[str, float], ...]

    def __init__(self, parts: Iterable[tuple[str | None, float]]) -> None:
        kept = []
        for text, weight in parts:
            if not (_is_number(weight) and LIGHTEST_FIELD <= weight <= HEAVIEST_FIELD):
                raise DocumentError(
                    f"a field's weight must be a number from {LIGHTEST_FIELD:g} to "
                    f"{HEAVIEST_FIELD:g}, not {reprlib.repr(weight)}"
                )
            if not isinstance(text, str | None):
                raise DocumentError(f"a field must be text, not {type(text).__name__}")
            kept.append((text or "", float(weight)))
        object.__setattr__(self, "parts", tuple(kept))


Document: TypeAlias = str | Fields | Mapping[str, float] | None


def check_weights(weights: Mapping[str, float], position: int | None = None) -> None:
    """Raises DocumentError unless this maps strings to weights. A weight of zero is no feature."""
    largest = 0.0
    for feature, weight in weights.items():
        if not isinstance(feature, str):
            raise DocumentError(f"feature {reprlib.repr(feature)} is not a string", position)
        if not (_is_number(weight) and 0 <= weight < math.inf):
            raise DocumentError(
                f"the weight of {reprlib.repr(feature)} must be a finite number, zero or more, "
                f"not {reprlib.repr(weight)}",
                position,
            )
        # An int may be too large for a float, and a float32 too narrow to compare with the limits.
        weight = weight if isinstance(weight, int) else float(weight)
        if weight > largest:
            largest = weight
    if largest and not LIGHTEST <= largest <= HEAVIEST:
        raise DocumentError(
            f"the largest weight must be from {LIGHTEST:g} to {HEAVIEST:g}", position
        )


def _is_number(value: object) -> bool:
    return type(value) in (float, int) or (isinstance(value, Real) and not isinstance(value, bool))
