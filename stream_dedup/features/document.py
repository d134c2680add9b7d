"""What can be sketched: a text, several weighted texts, a web page, or features with weights."""

import math
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from itertools import filterfalse
from numbers import Real
from operator import itemgetter
from typing import TypeAlias
from urllib.parse import urlsplit

from xxhash import xxh32_intdigest, xxh64_intdigest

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


@dataclass(frozen=True, init=False)
class Located(Fields):
    """Texts that came from a site, which the heading guard takes into account."""

    site: str

    def __init__(self, parts: Iterable[tuple[str | None, float]], site: str) -> None:
        super().__init__(parts)
        object.__setattr__(self, "site", site)

    @property
    def site_hash(self) -> int:
        """Zero if the site is unknown."""
        return xxh32_intdigest(self.site.encode(errors="replace")) | 1 if self.site else 0


@dataclass(frozen=True, init=False)
class Page(Located):
    """A web page that has been read. Its parts are any text fields, then its blocks of text.

    The guard also sees its `title`, the names of its content's `images`, and its `own_texts`, which
    are all but its menus, footers, dialogs and adverts. A page that could not be parsed has a
    `digest`, which is then its only feature.
    """

    heading: str
    first_block: int
    title: str
    own_texts: tuple[str, ...]
    images: tuple[str, ...]
    digest: str
    markup: str = field(default="", repr=False, compare=False)
    """Kept only for migrations/pages.py."""

    def __init__(
        self,
        blocks: Iterable[tuple[str, float]],
        heading: str,
        site: str = "",
        fields: Iterable[tuple[str | None, float]] = (),
        *,
        title: str = "",
        own_texts: Iterable[str] = (),
        images: Iterable[str] = (),
        digest: str = "",
    ) -> None:
        """The blocks are not checked. The first of the `fields` becomes part of the heading."""
        super().__init__(fields, site)
        first = [text for text, _ in self.parts[:1]]
        vars(self).update(
            heading="\n".join(filter(None, [*first, heading])),
            first_block=len(self.parts),
            parts=(*self.parts, *blocks),
            title=title,
            own_texts=tuple(dict.fromkeys(own_texts)),
            images=tuple(images),
            digest=digest,
        )

    def after(self, fields: Sequence[tuple[str | None, float]]) -> "Page":
        """This page, which has no fields yet, with these before its blocks."""
        if not self.blocks:
            return self  # its content is unknown, so an equal title does not make it a copy
        page, own = copy(self), Page(self.blocks, self.heading, fields=fields)
        vars(page).update(heading=own.heading, first_block=own.first_block, parts=own.parts)
        vars(page)["digest"] = self.digest and f"{self.digest} {tuple(fields)!a}"
        return page

    @property
    def blocks(self) -> tuple[tuple[str, float], ...]:
        return self.parts[self.first_block :]

    @cached_property
    def main_blocks(self) -> list[tuple[str, float]]:
        """The blocks that weigh at least 0.5, or half as much as the heaviest if that is less."""
        least = min(1, max(map(itemgetter(1), self.blocks), default=0)) / 2
        return [block for block in self.blocks if block[1] >= least]

    @property
    def text(self) -> str:
        """The main content, a block to a line."""
        return "\n".join(text for text, _ in self.main_blocks)

    @property
    def other_text(self) -> str:
        """Its own texts that are not main blocks."""
        return "\n\n".join(filterfalse(dict(self.main_blocks).__contains__, self.own_texts))

    @property
    def own_text_hash(self) -> int:
        """Of its fields, main blocks and other text, whichever of its own texts are main."""
        fields = [text for text, _ in self.parts[: self.first_block]]
        texts = [*fields, *dict.fromkeys(self.own_texts) | dict(self.main_blocks)]
        return xxh32_intdigest("\n".join(texts).encode(errors="replace"))

    @property
    def image_hashes(self) -> list[int]:
        return [xxh64_intdigest(name.encode(errors="replace")) for name in self.images]


@dataclass(frozen=True)
class Html:
    """A web page as a document. The encoding of bytes is detected.

    The host of `url` is the page's site. Without it, the id is used if that is an http(s) address.
    """

    markup: str | bytes = field(repr=False)
    url: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.markup, str | bytes):
            raise DocumentError(f"a page must be text or bytes, not {type(self.markup).__name__}")
        if not isinstance(self.url, str | None):
            raise DocumentError(f"a page's url must be a string, not {type(self.url).__name__}")


def site_of(address: str | None) -> str:
    """The host of an http or https address without "www.", or "" for anything else."""
    try:
        parts = urlsplit((address or "").strip())
    except ValueError:
        return ""
    host = parts.hostname if parts.scheme in ("http", "https") else None
    return (host or "").removeprefix("www.").removesuffix(".")


Document: TypeAlias = str | Fields | Html | Mapping[str, float] | None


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


def with_address(document: Document, address: str, *, is_for_texts: bool) -> Document:
    """Gives a page without a site the address's. A text gets it only if `is_for_texts`."""
    if isinstance(document, Html):
        return Html(document.markup, address) if document.url is None else document
    if isinstance(document, Page) and not document.site:
        document = copy(document)
        object.__setattr__(document, "site", site_of(address))
    elif is_for_texts and isinstance(document, str):
        return Located([(document, 1)], site_of(address))
    elif is_for_texts and type(document) is Fields:
        return Located(document.parts, site_of(address))
    return document
