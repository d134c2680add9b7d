"""Two notices on one template, which the default guard tells apart by their numbers."""

_NOTICE = (
    "the bakery on the market square is recalling its fruit pies of batch {} because some of them "
    "may hold small pieces of glass from a broken lamp, and asks everyone who has bought one not "
    "to eat it but to bring it back to any of its shops, where the full price will be refunded "
    "even without a receipt, while no other product is affected and nobody is known to have been "
    "hurt so far, according to a statement that the owners sent to the local papers this morning"
)
FIRST, SECOND = _NOTICE.format(4711), _NOTICE.format(5822)


def assert_kept(verdict, other):
    """`verdict` is as in JSON."""
    found = [verdict[name] for name in ("status", "duplicate_of", "similar_to", "difference")]
    assert found == ["original", None, other, "numbers"]
    assert 0.8 <= verdict["similarity"] < 1
