"""Web pages to weighted blocks of text and a heading."""

PAGE_METHOD = 2
"""A change to an ordinary page's blocks, weights or heading needs a new number."""
