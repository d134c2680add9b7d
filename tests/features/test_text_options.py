"""What each text option takes for the same text, and what it tells apart."""

import pytest

from stream_dedup import SettingsError, Sketcher
from stream_dedup.features.text_options import FOLDS, TextOptions
from tests.specification.words import characters

SYMBOLS, ACCENTS = {"symbols": True}, {"fold": "accents"}
LINKS, ENTITIES = {"fold": "links"}, {"fold": "entities"}
NUMBERS, MENTIONS, QUOTES = {"fold": "numbers"}, {"fold": "mentions"}, {"fold": "quotes"}


@pytest.mark.parametrize("unit", ["word", "char"])
@pytest.mark.parametrize(
    ("options", "a", "b"),
    [
        (SYMBOLS, "7x^2+3x-1=0", "7x ^ 2 + 3x - 1 = 0"),
        (SYMBOLS, "f(a,-1)&&!b", "f ( a, - 1 ) && ! b"),
        (SYMBOLS, "It is $40. Pay 5%", "it is $ 40, pay 5 %"),
        (SYMBOLS, "5² \u2212 x²y", "5^2 - x^2 y"),
        (SYMBOLS, "٢٫٥", "2.5"),
        (ACCENTS, "Crème brûlée, Łódź, Søren, Việt", "creme brulee lodz soren viet"),
        (ACCENTS, "ἐν ἀρχῇ ἦν ὁ λόγος", "εν αρχη ην ο λογος"),
        (ACCENTS, "שָׁלוֹם", "שלום"),
        (ACCENTS, "إِلَى المَدْرَسَـــةِ", "الي المدرسه"),
        (ACCENTS, "یک کتاب", "يك كتاب"),
        (ACCENTS, "İLÇE YARIN", "ilçe yarın"),
        (LINKS, "see https://a.example/x?y=1&z#w now", "see WWW.b.example now"),
        (LINKS, "[the map](http://a.example/m)shows", "the map shows"),
        (LINKS, "请看https://a.example/x今天", "请看今天"),
        (ENTITIES, "R&amp;D caf&eacute; &#x41;&#66; it&#146;s", "R&D café AB it's"),
        (ENTITIES, "a &amp;amp;lt; b", "a < b"),
        ({"fold": ["links", "entities"]}, "a http:&#47;&#47;b.example?c&amp;d", "a"),
        (NUMBERS, "job a17f took -3 ms on eth0", "job 9 took ٤٥ ms on 2"),
        (MENTIONS, "RT @desk: pier closed", "@josé pier closed via @a.b@c.example."),
        (QUOTES, "> one\r\n \t>> two\nthree > four\n>five", "three four"),
    ],
)
def test_the_same(options, unit, a, b):
    assert Sketcher(unit=unit, **options).exact_similarity(a, b) == 1


@pytest.mark.parametrize("unit", ["word", "char"])
@pytest.mark.parametrize(
    ("options", "a", "b"),
    [
        ({}, "1 23", "12 3"),
        (SYMBOLS, "(a + b) * c", "a + b * c"),
        (SYMBOLS, "take .5 ml", "take 5 ml"),
        (SYMBOLS, "take 2.5 ml", "take 2 5 ml"),
        (SYMBOLS, "₹40", "₩40"),
        (SYMBOLS, "a ≤ b", "a ≥ b"),
        (SYMBOLS, "2ⁿ", "2n"),
        (SYMBOLS | ACCENTS, "a ≠ b", "a = b"),
        (ACCENTS, "दिल", "दाल"),
        (ACCENTS, "ไม้", "ไม่"),
        (ACCENTS, "かき", "がき"),
        (ACCENTS, "мой", "мои"),
        (LINKS, "awww.nice", "awww.poor"),
        (LINKS, "https://a.example/x很好", "https://a.example/x很差"),
        (ENTITIES, "this&notthat", "this that"),
        (ENTITIES, "a &one; b", "a &other; b"),
        (NUMBERS, "job 17 began", "job began"),
        (MENTIONS, "write to ann@one.example", "write to ann@two.example"),
        (MENTIONS, "fly via Oslo @ noon", "fly Oslo @ noon"),
        (MENTIONS, "start @ann", "sta"),
        (QUOTES, "a > b", "a > c"),
        ({}, "data:image/png;base64,AAAA/BBBB", "data:image/png;base64,AAAA/BBBC"),
    ],
)
def test_different(options, unit, a, b):
    assert Sketcher(unit=unit, **options).exact_similarity(a, b) < 1


@pytest.mark.parametrize("kind", ["image/png;base64", "IMAGE/svg+xml;charset=utf-8", ";base64"])
@pytest.mark.parametrize("after", ["a logo", "ein Logo für 中"])
def test_the_payload_of_a_data_address_is_one_word(kind, after):
    def count(payload):
        return Sketcher(shingle=1).weighted_set(f"(data:{kind},{payload}) {after}").weights.sum()

    assert count("Ab+1/%3C" * 500 + "==") == count("") + 1


def test_characters_have_a_space_only_between_spaced_words():
    found = characters(" É,  b+c 今天 ท่าเ!", TextOptions("char", symbols=True))
    assert found == ["e\u0301", " ", "b", "+", "c", "今", "天", "ท่", "า", "เ", "!"]


@pytest.mark.parametrize(
    "piece", ["&", "&amp;", "amp;", "&#1", "www.", "http:/", ".", "data:;", "rt:", " ", "a1"]
)
def test_a_huge_run_is_read_to_its_end(piece):
    sketcher = Sketcher(shingle=1, symbols=True, fold=FOLDS)
    assert sketcher.exact_similarity(f"&{piece * 300_000} end", "end") > 0


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"unit": "chars"}, "unit must be one of word, char, not 'chars'"),
        ({"symbols": "no"}, "symbols must be True or False"),
        ({"fold": ["accents", "case"]}, "fold must be any of accents, links, .*, not 'case'"),
        ({"fold": True}, "fold must be any of"),
    ],
)
def test_unknown_values_are_refused(options, reason):
    with pytest.raises(SettingsError, match=reason):
        Sketcher(**options)


def test_only_options_in_use_are_recorded_and_their_order_is_not():
    assert Sketcher().settings.digest.hex() == "4d6fcdb9d080e6d3"
    described = Sketcher(unit="char", symbols=True, fold=["links", "accents", "links"]).describe()
    assert dict(described.items() - Sketcher().describe().items()) == {
        "unit": "char",
        "symbols": "on",
        "fold": "accents,links",
    }
