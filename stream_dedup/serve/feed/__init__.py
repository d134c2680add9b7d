"""A replica of a feed topic: the latest verdict for each id, for `serve` to answer from."""
