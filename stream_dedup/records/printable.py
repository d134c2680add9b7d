"""Users' text, made safe for a terminal or a log."""


def printable(text: str) -> str:
    """Spells out line breaks, terminal escapes and other invisible characters, as in \\x1b."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
