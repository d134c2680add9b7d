"""Trains the weights of a web page's blocks, and writes stream_dedup/pages/model.json.

    python -m make.train_pages LABELLED.jsonl.xz

Each line has a page's `html`, and the `title` and `content` that were labelled in it. A state
cannot recognise its pages under another model, so a new one needs a new page method.
"""

import json
import lzma
import math
import re
import sys
from pathlib import Path

import numpy as np
from resiliparse.parse.html import HTMLTree

from stream_dedup.pages._walk import walk
from tests.specification.weights import UNIT, feature_matrix, feature_names

MODEL = Path(__file__).parents[1] / "stream_dedup/pages/model.json"
WORD = re.compile(r"[\u3040-\u9fff]|[^\W_]+")
RUN = 4  # a block is content if most of its runs of this many words are in the label
PENALTY = 20


def layout_of(html):
    return walk(str(HTMLTree.parse(html.encode(errors="replace").decode())).encode())


def runs(words):
    return list(zip(*(words[at:] for at in range(RUN)), strict=False))


def examples(page):
    """Each block's features, whether it is content, and its importance. None for a poor label."""
    lines = [page["title"] or "", *page["content"].splitlines()]
    lines = [tuple(WORD.findall(line.lower())) for line in lines]
    content = [word for line in lines for word in line]
    layout, known, whole = layout_of(page["html"]), set(runs(content)), set(lines)
    blocks = [tuple(WORD.findall(text.lower())) for text in layout.texts]
    inside = [
        words in whole or 2 * sum(run in known for run in runs(words)) > len(runs(words))
        for words in blocks
    ]
    lengths = np.array([*map(len, blocks)])
    if not blocks or (found := lengths @ inside) < max(30, len(content) / 2):
        return None
    # A block counts by its length, and a long page little more than a short one.
    return feature_matrix(layout).T / UNIT, inside, lengths / math.sqrt(found * lengths.sum())


def fit(labelled):
    """Logistic regression by Newton's method, as whole numbers."""
    features, truth, importance = map(np.concatenate, zip(*labelled, strict=True))
    importance /= importance.mean()
    coefficients, penalty = np.zeros(features.shape[1]), PENALTY * np.eye(features.shape[1])
    for _ in range(12):
        chance = 1 / (1 + np.exp(-features @ coefficients))
        slope = features.T @ (importance * (chance - truth)) + penalty @ coefficients
        curvature = (features.T * (importance * chance * (1 - chance))) @ features + penalty
        coefficients -= np.linalg.solve(curvature, slope)
    return np.round(coefficients / math.log(2) * UNIT).astype(np.int64)


if __name__ == "__main__":
    with lzma.open(sys.argv[1], "rt") as file:
        labelled = list(filter(None, map(examples, map(json.loads, file))))
    table = dict(zip(feature_names(layout_of("a")), fit(labelled).tolist(), strict=True))
    MODEL.write_text(json.dumps(table, indent=2) + "\n")
    print(f"Trained on {len(labelled)} pages")
