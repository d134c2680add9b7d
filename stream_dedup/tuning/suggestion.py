"""Recognises a sample that plainly is the kind of text that a preset is for."""

import re
from collections.abc import Callable
from statistics import median_low

from stream_dedup.dedup.presets import PRESETS
from stream_dedup.features.document import Page
from stream_dedup.features.words import LINK, MENTION
from stream_dedup.records.options import Options
from stream_dedup.tuning.diff import count_words, text_of
from stream_dedup.tuning.sample import Sample

_MOST_TEXTS = 2000
_SHORT_WORDS, _TITLE_WORDS = 50, 30
_NUMBER = re.compile(r"\w*\d\w*")
_CODE = re.compile(r"[;{}]\s*$|^\s*(?:def|class|import|return)\b|\w = |\w\(.*\)", re.MULTILINE)


def suggest_preset(sample: Sample, options: Options, new_headings: float) -> str | None:
    """A sentence that names the preset, unless the options already have its folds and guards.

    `new_headings` is the share of the drops of changed texts whose heading differs.
    """
    step = 1 + len(sample) // _MOST_TEXTS
    documents = sample.documents[::step]
    texts = [text for each in documents if (text := text_of(each).strip())]
    if options.features_field or not texts or Page in map(type, documents):
        return None

    def share(test: Callable[[str], object]) -> float:
        return sum(map(bool, map(test, texts))) / len(texts)

    is_short = median_low(map(count_words, texts)) <= _SHORT_WORDS
    templates = {_NUMBER.sub("0", text) for text in texts}
    signs = {
        "logs": (
            is_short and 2 * len(templates) < len(set(texts)),
            "short lines that differ mostly in their numbers",
        ),
        "posts": (
            is_short and share(lambda text: LINK.search(text) or MENTION.search(text)) > 0.5,
            "short texts with links or mentions",
        ),
        "code": (
            share(lambda text: 2 * len(_CODE.findall(text)) > text.count("\n") > 1) > 0.5,
            "source code",
        ),
        "listings": (
            new_headings > 0.75 and share(_has_title) > 0.8,
            "different titles over shared text",
        ),
    }
    for name, (fits, kind) in signs.items():
        if fits:
            sentence = f"The records look like {kind}. Try --preset {name}."
            return None if _has_preset(options, name) else sentence
    return None


def _has_title(text: str) -> bool:
    title, _, body = text.partition("\n")
    return bool(body) and count_words(title) <= _TITLE_WORDS


def _has_preset(options: Options, name: str) -> bool:
    preset = PRESETS[name]
    return {*preset.get("fold", ()), *preset.get("require", ())} <= {
        *options.fold,
        *options.guards,
    } and preset.get("symbols", False) <= options.symbols
