"""What rewrite.h takes out of a text, as patterns, for those who must know where it stood."""

import re

# A link ends at the first character that is not ASCII, since Chinese may follow without a space.
LINK = re.compile(
    r"(?:https?://|ftp://|(?<![a-z0-9])www\.)[-a-z0-9!#$%&'*+,./:;=?@_~]*", re.IGNORECASE | re.ASCII
)
# The payload of a `data:` address, after its media type.
PAYLOAD = re.compile(
    r"(data:(?=(?:application|audio|font|image|model|text|video)/|;)[-+./;=a-z0-9]{0,100},)"
    r"([-a-z0-9!#$%&'*+,./:;=?@_~]*)",
    re.IGNORECASE | re.ASCII,
)
QUOTE = re.compile(r"(?<![^\r\n])[ \t]*>[^\r\n]*")
_NAME = "[a-zA-Z0-9_\xc0-\u052f]"  # the letters are Latin, Greek and Cyrillic
MENTION = re.compile(
    rf"(?<!{_NAME})(?:(?:[rR][tT]|[vV][iI][aA])[ \t:]+)?@{_NAME}+(?:[-.@]{_NAME}+)*"
)
COLOUR_CODE = re.compile(r"\x1b[\[(][0-?]*[a-zA-Z]")
_LETTER = "[a-zA-Z\xc0-\u052f\u1e00-\u1fff\ufb00-\ufb06]"
LINE_END_HYPHEN = re.compile(rf"(?<={_LETTER})[-\xad\u2010][ \t]*(?:\r\n?|\n)[ \t]*(?={_LETTER})")
