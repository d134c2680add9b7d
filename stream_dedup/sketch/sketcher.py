"""Documents to sketches, and two sketches to an estimate."""

from collections.abc import Iterable, Mapping

import numpy as np

from stream_dedup.errors import DocumentError
from stream_dedup.features.document import Document, Fields
from stream_dedup.features.specification import weighted_set
from stream_dedup.sketch._kernel import Kernel
from stream_dedup.sketch.settings import SketchSettings
from stream_dedup.sketch.sketches import Sketch, Sketches
from stream_dedup.sketch.specification import sketch_row


class Sketcher:
    def __init__(
        self,
        samples: int = 256,
        bits: int = 8,
        seed: int = 0,
        *,
        shingle: int = 3,
        weights: str = "count",
        idf: None = None,
    ) -> None:
        self.settings = SketchSettings(samples, bits, seed, shingle, weights)
        self._kernel = Kernel(self.settings)

    def describe(self) -> dict[str, str | int | float]:
        return self.settings.describe()

    def sketch(self, document: Document) -> Sketch:
        return self.sketch_many([document])[0]

    def sketch_many(self, documents: Iterable[Document]) -> Sketches:
        settings, rows = self.settings, bytearray()
        for position, document in enumerate(documents):
            if not isinstance(document, str | Fields | Mapping | None):
                raise DocumentError(f"cannot sketch {type(document).__name__}", position)
            try:
                features = weighted_set(document, settings.shingle, settings.weights)
            except DocumentError as error:
                raise DocumentError(error.cause, position) from None
            rows += sketch_row(features, settings)
        return Sketches(settings, np.frombuffer(rows, np.uint8).reshape(-1, settings.row_bytes))

    def similarity(self, a: Sketch, b: Sketch) -> float | None:
        estimate = self._kernel.estimate(a.row, b.row)
        return estimate if estimate >= 0 else None
