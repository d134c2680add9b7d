"""Documents to sketches, and two sketches to an estimate of their weighted Jaccard similarity."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stream_dedup.errors import DocumentError, SettingsError
from stream_dedup.features._extract import Extractor, PinnedDocuments
from stream_dedup.features.document import Document
from stream_dedup.features.idf import IdfTable
from stream_dedup.features.text_options import (
    GUARDS,
    REQUIREMENTS,
    Names,
    TextOptions,
    chosen,
    content_guard,
    required,
)
from stream_dedup.features.weighted_set import SparseMatrix, WeightedSet, from_arrays, from_matrix
from stream_dedup.migrations.sketches import sketcher_state
from stream_dedup.pages import PAGE_METHOD
from stream_dedup.pages.reader import PageReader
from stream_dedup.recorded import differences
from stream_dedup.sketch import reduction
from stream_dedup.sketch._kernel import Kernel
from stream_dedup.sketch.parts import Difference
from stream_dedup.sketch.settings import MOST_ITEMS, SketchSettings
from stream_dedup.sketch.sketches import Sketch, Sketches, decode

_GUARD_OF = {"numbers": "figures", "field": "each-field", "heading": "heading"}


class Sketcher:
    """Makes and compares sketches. Threads may share one, and it releases the GIL while it works.

    Args:
        samples: how many samples two sets of similarity `alpha` or more are sure to share (k).
        bits: the width of a sample: 1, 2, 4, 8, 16 or 32.
        seed: sketches with different seeds are independent.
        shingle: how many words or characters make a feature of a text.
        unit: what `shingle` counts: "word" or "char".
        symbols: whether operators, brackets, currency signs, decimal points and superscripts count.
        fold: what to ignore in a text, any of "accents", "links", "entities", "numbers",
            "mentions" and "quotes".
        require: guards that can forbid a match, any of "facts", "words", "figures", "each-field",
            "heading" and "page-heading". Unless this is `()`, the last one always applies. If it
            is None, a Deduplicator adds "facts".
        html_select: a CSS selector. Of an Html page that has such elements, only they count.
        html_ignore: a CSS selector for the elements of an Html page that never count.
        weights: what a feature found n times in a text weighs: "count" (n), "binary" (1) or
            "log" (1 + ln n). A mapping's weights are taken as they are.
        idf: a table, or its file, by which the features of a text are weighted further.
        scales: how many scales a sketch holds (t).
        tau: how many scales apart two sets of similarity `alpha` can be.
        alpha: the lowest similarity that is sure to get an estimate.
        redundancy: items per sample at the first scale, at least (L).
        reduction: how weights are rounded: "dependent" or "independent".
        block: how many samples are stored as their XOR. `bits=1, block=2` is half a bit.
        typical_weight: with `scales=1`, the total weight of a usual set, which fixes the scale.
    """

    def __init__(
        self,
        samples: int = 256,
        bits: int = 8,
        seed: int = 0,
        *,
        shingle: int = 3,
        unit: str = "word",
        symbols: bool = False,
        fold: Names = (),
        require: Names | None = None,
        html_select: str | None = None,
        html_ignore: str | None = None,
        weights: str = "count",
        idf: IdfTable | str | os.PathLike[str] | None = None,
        scales: int = 3,
        tau: int = 1,
        alpha: float = 0.5,
        redundancy: float = 5,
        reduction: str = "dependent",
        block: int = 1,
        typical_weight: float | None = None,
    ) -> None:
        self._idf = idf if isinstance(idf, IdfTable | None) else IdfTable.load(idf)
        self._page_method = PAGE_METHOD
        self._require = None if require is None else chosen("require", require, REQUIREMENTS)
        self.settings = SketchSettings(
            samples=samples,
            bits=bits,
            seed=seed,
            shingle=shingle,
            weights=weights,
            idf="none" if self._idf is None else self._idf.digest,
            scales=scales,
            tau=tau,
            alpha=alpha,
            redundancy=redundancy,
            reduction=reduction,
            block=block,
            typical_weight=typical_weight,
            text=TextOptions(unit, symbols, fold),
            require=tuple(name for name in self._require or () if name in GUARDS),
            html_select=html_select,
            html_ignore=html_ignore,
        )
        if self._idf is not None and self._idf.shingle != shingle:
            raise SettingsError(
                f"the IDF table was built with shingle {self._idf.shingle}, not {shingle}: "
                "use that shingle, or build the table again"
            )
        if self._idf is not None and self._idf.text != self.settings.text:
            found = differences(self._idf.text.describe(), self.settings.text.describe())
            raise SettingsError(
                f"the IDF table was built with other text options: {found}; "
                "use the table's, or build it again"
            )
        self._compile()

    def describe(self) -> dict[str, str | int | float]:
        """Every setting that changes a sketch, by name."""
        return self.settings.describe()

    def sketch(self, document: Document) -> Sketch:
        """Sketches a text, Fields, Html or a mapping of weights. None is an empty document."""
        try:
            return self.sketch_many([document])[0]
        except DocumentError as error:
            raise DocumentError(error.cause) from None

    def sketch_many(self, documents: Iterable[Document]) -> Sketches:
        if type(documents) is not list and isinstance(documents, str | Mapping):
            raise TypeError("expected a sequence of documents, not a single one")
        return self._sketch_many(documents, None)

    def _sketch_many(
        self, documents: Iterable[Document], routes: NDArray[np.uint64] | None
    ) -> Sketches:
        pinned = PinnedDocuments(self._extractor, documents)
        rows, parts = self._kernel.sketch_documents(pinned, self._content_guard is not None, routes)
        sketches = Sketches(self.settings, rows)
        # Headings are read even without guards, so that the fingerprints do not depend on that.
        sketches._parts = None if self._require == () else parts
        return sketches

    def sketch_hashed(
        self,
        hashes: ArrayLike | SparseMatrix,
        weights: ArrayLike | None = None,
        offsets: ArrayLike | None = None,
    ) -> Sketches:
        """Sketches each row of a SciPy sparse matrix, or of three arrays in the same layout.

        Set i is `offsets[i]:offsets[i + 1]` of the other two. Its hashes are any 64-bit integers,
        column numbers included, and must be distinct; that is not checked.
        """
        if weights is None and offsets is None:
            arrays = from_matrix(hashes)
        else:
            arrays = from_arrays(hashes, weights, offsets)
        return Sketches(self.settings, self._kernel.sketch_hashed(*arrays))

    def from_bytes(self, data: bytes) -> Sketch:
        """Reads what Sketch.to_bytes wrote under the same settings."""
        return decode(self.settings, bytes(memoryview(data)))

    def similarity(self, a: Sketch, b: Sketch) -> float | None:
        """The estimate, which is 1.0 only for equal weighted sets.

        None means "below alpha": the total weights are too far apart, or a document is empty.
        """
        self._check_settings(a.settings)
        self._check_settings(b.settings)
        estimate = self._kernel.estimate(a.row, b.row)
        return estimate if estimate >= 0 else None

    def refusing_guard(self, a: Sketch, b: Sketch, threshold: float = 0.8) -> str | None:
        """The first of the guards that forbids a match at this threshold, if any."""
        if not self.difference(a, b, threshold):
            return None
        named = self._kernel.difference(a.row, b.row, threshold, None)
        return _GUARD_OF[named] if named else self._content_guard

    def difference(
        self, earlier: Sketch, later: Sketch, threshold: float = 0.8
    ) -> Difference | None:
        """What the guards find that makes the later document no copy, if anything."""
        self._check_settings(earlier.settings)
        self._check_settings(later.settings)
        return self._kernel.difference(earlier.row, later.row, threshold, self._content_guard)

    def standard_error(self, a: Sketch, b: Sketch) -> float | None:
        """How far `similarity(a, b)` is typically off. None where that is None."""
        estimate = self.similarity(a, b)
        if estimate is None:
            return None
        if estimate == 1:
            return 0.0
        settings, block = self.settings, self.settings.block
        common = settings.scales - abs(a.first_scale - b.first_scale)
        count, chance = common * settings.bins // block, 2.0**-settings.bits
        # Kept half a sample from 0 and 1: to see no difference is not to know that there is none.
        whole = min(max(estimate**block, 0.5 / count), 1 - 0.5 / count)
        equal = chance + (1 - chance) * whole
        error = math.sqrt(equal * (1 - equal) / count) / (1 - chance)
        # Through the block's root by a secant, since the slope near zero is unbounded.
        low, high = max(0.0, whole - error), whole + error
        return error * (math.pow(high, 1 / block) - math.pow(low, 1 / block)) / (high - low)

    def exact_similarity(self, a: Document, b: Document) -> float:
        """Weighted Jaccard similarity, without sketching. 0.0 if either is empty."""
        return self.weighted_set(a).similarity(self.weighted_set(b))

    def weighted_set(self, document: Document) -> WeightedSet:
        """The hashed features and weights that `sketch` would summarise."""
        try:
            return self._extractor.weighted_set(document)
        except DocumentError as error:
            raise DocumentError(error.cause) from None

    def reduce(self, weights: Mapping[str, float]) -> set[tuple[str, int]]:
        """The reduction alone: a feature of weight w becomes (feature, 1) to (feature, m).

        m is w rounded up or down at random, by the seed. Nothing is scaled: two results are
        about as similar as their inputs if the total weights are large.
        """
        features = WeightedSet.from_mapping(weights)
        if features.weights.sum() > MOST_ITEMS:
            raise DocumentError(f"the total weight is over {MOST_ITEMS:,}: scale the weights down")
        draws = reduction.draws(reduction.seeded(features.hashes, self.settings.seed), 0)
        counts = reduction.round_weights(features.weights, draws, self.settings.reduction)
        pairs = zip(weights, counts.tolist(), strict=True)
        return {(feature, number + 1) for feature, count in pairs for number in range(count)}

    def __getstate__(self) -> tuple[Any, ...]:
        return self.settings, self._idf, self._require, self._page_method

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        settings, self._idf, self._require, self._page_method = sketcher_state(state)
        self.settings = replace(settings)  # checks them again, since the kernel trusts them
        self._compile()

    def _for_filter(self, page_method: int, require: tuple[str, ...] | None = None) -> Self:
        """With the guards of a filter, unless it has its own, and the page method of its state."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _page_method=page_method)
        if self._require is None:
            other._require = required(require)
            other._content_guard = content_guard(other._require)
        return other

    def _compile(self) -> None:
        self._content_guard = content_guard(self._require or ())
        settings, idf = self.settings, None if self._idf is None else self._idf._lookup()
        pages = self._page_reader = PageReader(settings.html_select, settings.html_ignore)
        self._extractor = Extractor(settings.shingle, settings.weights, settings.text, idf, pages)
        self._kernel = Kernel(settings)

    def _check_settings(self, settings: SketchSettings) -> None:
        if settings is not self.settings and settings != self.settings:
            found = differences(settings.describe(), self.describe())
            raise SettingsError(f"a sketch was made with other settings: {found}")
