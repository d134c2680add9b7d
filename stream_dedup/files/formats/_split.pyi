def any_blank_or_marked(records: list[bytes]) -> bool:
    """A quick look at first bytes. False means that none is blank or has a byte-order mark."""

class Splitter:
    """Splits at line feeds, which it leaves out."""

    is_open: bool  # a record has begun and not ended
    held_bytes: int
    held_line: int

    def feed(self, block: bytes) -> tuple[list[int], list[bytes]]:
        """The records that end in this block, and the line on which each began."""

    def take_held(self) -> bytes:
        """Gives up what has come of the open record. Its rest will come as a record."""

class JsonSplitter(Splitter):
    """Splits into values, and a top-level array into its elements."""

    in_array: bool
