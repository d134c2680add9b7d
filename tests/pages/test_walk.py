"""The compiled walk and survey."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from resiliparse.parse.html import HTMLTree
from xxhash import xxh64_hexdigest

from stream_dedup import Sketcher
from stream_dedup.features.document import Html
from stream_dedup.pages._survey import Survey
from stream_dedup.pages._utf8 import utf8
from stream_dedup.pages._walk import walk
from stream_dedup.pages._weights import MODEL, weighted_blocks
from stream_dedup.pages.reader import PageReader
from tests.pages.layouts import BLANK, PIECES, UNDER_ONE_HEADLINE, page
from tests.specification import pages as specification
from tests.specification import weights

markups = st.lists(st.sampled_from(PIECES), max_size=40).map("".join)
SAMPLES = [*map(page, UNDER_ONE_HEADLINE.values()), *BLANK.values()]
PROSE = ["An owl, an elk. " * count for count in (6, 30, 150)]


def contents(layout):
    arrays = layout.blocks, layout.marks, layout.elements, layout.bits, layout.is_own
    return layout.texts, layout.sources, layout.templates, [each.tolist() for each in arrays]


def serialised(markup):
    return str(HTMLTree.parse(markup)).encode()


@settings(max_examples=400)
@given(markups)
def test_the_walk_equals_its_specification_on_any_bytes(markup):
    for html in markup.encode(), serialised(markup):
        assert contents(walk(html)) == contents(specification.walk(html))


@pytest.mark.parametrize("markup", SAMPLES, ids=range(len(SAMPLES)))
def test_the_walk_equals_its_specification_on_pages(markup):
    html = serialised(markup)
    assert contents(walk(html)) == contents(specification.walk(html))


def test_what_the_walk_records():
    layout = walk(
        serialised(
            '<title>T</title><div class="topNav"><a href=/>Home</a> or</div>'
            "<svg><text>x</text></svg>"
            '<main><h1>A<a href="#a">¶</a></h1>Hi,&nbsp;<b>y</b>ou.<br><img alt="a &lt; b"></main>'
            "<table><tr><td>1<td>2<tr><td class=ad>Subscribe</table><script>x</script>"
        )
    )
    assert layout.texts == ["Home or", "A", "Hi, you. a < b", "1 2", "Subscribe"]
    assert layout.blocks[:, 1:].tolist() == [
        [6, 4, 0, 0, 0],
        [1, 0, 0, 0, 0],
        [7, 0, 2, 2, 0],
        [2, 0, 0, 0, 0],
        [9, 0, 0, 0, 1],
    ]
    assert layout.within(".nav", "h1", ".advert").tolist() == [True, True, False, False, True]


@settings(max_examples=300)
@given(markups)
def test_any_markup_can_be_sketched(markup):
    document = PageReader()(Html(markup))
    assert all(0 < weight <= 64 for _, weight in document.parts)
    assert Sketcher().sketch(document) == Sketcher().sketch(Html(markup))


@settings(max_examples=300)
@given(st.lists(st.text(st.characters(max_codepoint=0xFFFF)) | st.integers(0, 70).map("a".__mul__)))
def test_markup_is_encoded_as_python_would(pieces):
    text = "".join(pieces)
    assert utf8(text) == text.encode(errors="replace")


@pytest.mark.parametrize("end", [0, 0x80, 0x100, 0x10000, 0x110000])
def test_every_character_is_encoded_as_python_would(end):
    text = "".join(map(chr, range(end)))
    assert utf8(text) == text.encode(errors="replace")


def test_slimming_leaves_what_is_read():
    markup = (
        '<a href="/x" data-a=\'>\' class="c"title = "t" rel=n>a</a><script>b</script>'
        "<script><!--<script></script>c</script><img sizes='s'/><style>d"
    )
    assert Survey(markup.encode(), 512, 10**9, False).slimmed() == (
        '<a href  class="c" rel=n>a</a><script></script>'
        "<script><!--<script></script>c</script><img /><style>d"
    )


@pytest.mark.parametrize(
    "unit",
    [
        "<p>a",
        "<li><span>a",
        "<tr><td><font>a<th>b",
        "<dt>a<dd>b",
        "<option>a",
        "<a href=x>a",
        "<br><img src=a><h2>a</h3>",
        "<svg><path/></svg>",
        "<script>'<div>'</script><!-- <div> -->",
        "<i title='<div>'></I>",
        "<my-card></MY-CARD>",
    ],
)
def test_tags_that_end_by_themselves_do_not_nest(unit):
    assert Survey((unit * 1000).encode(), 512, 10**12).depth <= 3


def test_the_model_has_a_coefficient_for_each_feature():
    assert list(MODEL) == weights.feature_names(walk(b"a"))


@settings(max_examples=300)
@given(st.lists(markups | st.sampled_from([*SAMPLES, *PROSE]), max_size=8).map("".join))
def test_the_weights_equal_their_specification(markup):
    layout = walk(serialised(f"<p>a</p>{markup}"))
    assert [*weighted_blocks(layout).items()] == [*weights.weighted_blocks(layout).items()]


def test_the_weights_have_the_same_bits_everywhere():
    layouts = [layout for each in SAMPLES if (layout := walk(serialised(each))).texts]
    found = np.concatenate([*map(weights.block_weights, layouts)])
    assert xxh64_hexdigest(found.tobytes()) == "77753815bc55bf81"
    assert all(weighted_blocks(each) == weights.weighted_blocks(each) for each in layouts)
