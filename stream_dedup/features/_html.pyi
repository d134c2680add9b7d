class Survey:
    """How deep a page nests and how much work it is. Stops as soon as either passes its limit."""

    depth: int
    steps: int

    def __init__(self, page: bytes, max_depth: int, max_steps: int) -> None: ...
