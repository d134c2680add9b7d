from collections.abc import Callable, Iterable

from stream_dedup.features.document import Document, Fields, Html
from stream_dedup.features.text_options import TextOptions
from stream_dedup.features.weighted_set import WeightedSet

class Extractor:
    def __init__(
        self,
        shingle: int,
        weights: str,
        text: TextOptions,
        idf: tuple[object, ...] | None = None,
        read_page: Callable[[Html], Fields] | None = None,
    ) -> None: ...
    def weighted_set(self, document: Document) -> WeightedSet: ...
    def words(self, text: str) -> list[str]: ...

BY_WORD: Extractor

class PinnedDocuments:
    def __init__(self, extractor: Extractor, documents: Iterable[Document]) -> None: ...
