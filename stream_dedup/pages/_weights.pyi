from stream_dedup.pages.markup import Layout

MODEL: dict[str, int]

def weighted_blocks(layout: Layout) -> dict[str, float]: ...
