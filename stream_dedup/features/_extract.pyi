from stream_dedup.features.document import Document
from stream_dedup.features.idf import IdfTable
from stream_dedup.features.weighted_set import WeightedSet

class Extractor:
    def __init__(self, shingle: int, weights: str, idf: IdfTable | None = None) -> None: ...
    def weighted_set(self, document: Document) -> WeightedSet: ...
