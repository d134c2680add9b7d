class Survey:
    depth: int
    steps: int
    elements: int
    has_self_closed_text: bool
    def __init__(
        self, page: bytes, max_depth: int, max_steps: int, keeps_attributes: bool = True
    ) -> None: ...
    def slimmed(self) -> str: ...
