import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st
from xxhash import xxh64_hexdigest

from stream_dedup.features.characters import (
    Kind,
    case_table,
    entity_table,
    folds,
    kernel_tables,
    ranges,
)
from tests.features.texts import TRICKY
from tests.specification.words import words


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Hello, World_wide  WEB!", "hello world wide web"),
        ("Straße ΟΔΟΣ οδος ǅ", "strasse οδοσ οδοσ dž"),
        ("ﬁve Ｗｉｄｅ ①", "five wide 1"),
        ("co\xadoperate می\u200cخواهم", "cooperate میخواهم"),
        ("-5 +5 1-5 x-5 (-5) - 5 --5 #5 -x", "-5 +5 1 5 x 5 -5 5 5 5 x"),
        ("\u22125 \u20135 1\u20135 -٥", "-5 -5 1 5 -5"),
        ("C++ C#, a+b C++-like 18+ + #", "c++ c# a b c++ like 18+"),
        ("他今天abcがカー", "他 今 天 abc が カ ー"),
        ("한국어 문장", "한국어 문장"),
        ("go🔥🔥 👍🏽 ❤\ufe0f 👩\u200d🚀", "go 🔥 🔥 👍🏽 ❤ 👩 🚀"),
        ("दिल दाल", "दिल दाल"),
        ("ท่าเรือแ ไป", "ท่าเรื าเรือ เรือแ ไป"),
        ("a ≠ b \u0301", "a b"),
        ("cut\ud83d off\0here", "cut off here"),
        ("\u0378\u0379 \ue000", "\u0378\u0379 \ue000"),
        ("\x1b[1;31mERR\x1b[0m\x1b(BOR \x1b[Kin", "error in"),
        ("foot-\nbridge STRA\xad \r\n  SSE well-known", "footbridge strasse well known"),
        ("speci-\nﬁc", "specific"),
        ("1990-\n1995 tea -\nmilk end-\n\nstart", "1990 1995 tea milk end start"),
        ("?!... \n", ""),
    ],
)
def test_word_rules(text, expected):
    assert words(text) == unicodedata.normalize("NFD", expected).split()


# The iota subscript is a mark that folds to a letter, so its place among other marks matters.
@given(st.text(st.sampled_from(TRICKY.replace("\u0345", "")), max_size=12))
def test_equivalent_texts_have_the_same_words(text):
    for form in "NFC", "NFD", "NFKC", "NFKD":
        assert words(unicodedata.normalize(form, text)) == words(text)
        assert words(unicodedata.normalize(form, text).casefold()) == words(text)


def test_every_character_folds_like_its_normal_form():
    for run in ranges(Kind.FOLDED):
        text = " ".join(map(chr, run))
        assert words(text) == words(unicodedata.normalize("NFKC", text).casefold())


@pytest.mark.parametrize("options", [(False, False), (True, False), (False, True), (True, True)])
def test_no_replacement_needs_folding_again(options):
    assert not folds(*options).keys() & set(map(ord, "".join(folds(*options).values())))


def test_the_character_tables_are_the_same_under_every_python():
    entries, replacements = kernel_tables()
    assert xxh64_hexdigest(entries.tobytes() + replacements.tobytes()) == "18762c62e33c606f"
    with_options = b"".join(
        table.tobytes() for table in (*kernel_tables(True, True), entity_table())
    )
    assert xxh64_hexdigest(with_options) == "985d800de8e1d76b"
    assert (
        xxh64_hexdigest(case_table().tobytes() + case_table(True, True).tobytes())
        == "7f2b85f833dc8c14"
    )
