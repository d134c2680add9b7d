"""Texts that exercise every rule of the tokeniser."""

from hypothesis import strategies as st

from stream_dedup.features.text_options import FOLDS, UNITS

TRICKY = (
    "aZ5 \0\n+-#.éÉßİǅΐſ½™\xad\u200d\u2212\u0301\u0323\u0328\u0345\u0338\u0344\u0f73\ufe0f"
    "中かがｶﾞ한ﷺ٥दि\u093c\u094dกา\u0e48\u0e38\u0e33ក\u17d2🔥\U0001f3fd\U0001d165\U00020000\ud83d\u0378"
)
texts = st.one_of(
    st.text(st.sampled_from(TRICKY), max_size=200),
    st.text(st.sampled_from("ab1 +-#"), max_size=200),
    st.text(st.sampled_from("aก\u0301\u0323\u0328\u0e48"), max_size=200),
    st.text(st.characters(max_codepoint=127), max_size=200),
    st.text(st.characters(max_codepoint=255), max_size=200),
    st.text(st.characters(), max_size=200),
)

PIECES = [
    *[
        "&",
        "&",
        "&amp;",
        "amp;",
        "&lt;",
        "lt",
        ";",
        "&#38;",
        "&#x",
        "&#X26;",
        "#",
        "41",
        "0",
        "146",
        "110000",
        "&fjlig;",
        "&eacute;",
        "&nope;",
    ],
    *[
        "http://",
        "HTTPS://",
        "ftp://",
        "www.",
        "Www.",
        "w",
        ":",
        "/",
        "(",
        ">",
        ".",
        ".",
        ",",
        "-",
        "1",
        "23",
        "000",
        "$",
        "=",
        "²",
        "⁻",
        "½",
        "٫",
        "．",
    ],
    *["data:", "DATA:image/png;base64,", "data:;a,", "text/", "AB+/", "AbCdEfGh" * 3],
    *["\x1b[", "\x1b[1;31m", "\x1b(B", "-\n", "\xad\r\n ", "\u2010 \r", "a", "é"],
    *["@", "@", "RT", "rt ", "via", "_", "\n", "\r", "\t", "\n>"],
    *" aÉøıйᾳةـکב中ก\0\xad\u0301\u0338\u064e\u05b8",
]
marked_up = st.lists(st.sampled_from(PIECES), max_size=30).map("".join)
text_options = st.fixed_dictionaries(
    {
        "unit": st.sampled_from(UNITS),
        "symbols": st.booleans(),
        "fold": st.lists(st.sampled_from(FOLDS)),
    }
)
