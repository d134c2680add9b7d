"""What each text option, guard and preset costs in bytes and time, beside the defaults.

python -m benchmarks.option_costs CORPUS.jsonl[.gz]
"""

import argparse
from functools import partial
from pathlib import Path

from benchmarks.measuring import best_seconds, cores, print_header, print_row, read_texts
from stream_dedup import Deduplicator, Fields, Sketcher
from stream_dedup.dedup.options import PRESETS, with_preset
from stream_dedup.features.text_options import FOLDS
from stream_dedup.sketch.sketches import split_rows

CHOICES = {
    "defaults": {},
    "--require none": {"require": ()},
    "--require words": {"require": "words"},
    "--symbols": {"symbols": True},
    **{f"--fold {name}": {"fold": name} for name in FOLDS},
    "--unit char --shingle 5": {"unit": "char", "shingle": 5},
    "--require figures": {"require": "figures"},
    "--require each-field": {"require": "each-field"},
    "--require heading": {"require": "heading"},
    "--contained 0.9": {"contained": 0.9},
    **{f"--preset {name}": {"preset": name} for name in PRESETS},
}
RULE_OPTIONS = ("threshold", "contained")
BATCH = 1000


def sketcher_for(preset: str | None = None, **given) -> Sketcher:
    options = {"require": "facts"} | with_preset(preset, **given)  # as in a filter
    return Sketcher(**{k: v for k, v in options.items() if k not in RULE_OPTIONS})


def filter_all(documents: list, options: dict) -> None:
    with Deduplicator(**options) as dedup:
        for start in range(0, len(documents), BATCH):
            batch = documents[start : start + BATCH]
            dedup.add_many(range(start, start + len(batch)), batch)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    texts = read_texts(parser.parse_args().corpus)
    # The guard on each field needs several: the first line, and the rest.
    split = [Fields((part, 1) for part in text.partition("\n")[::2]) for text in texts]
    sketching, filtering, sizes = {}, {}, {}
    for name, options in CHOICES.items():
        documents = split if options.get("require") == "each-field" else texts
        sketcher = sketcher_for(**options)
        sizes[name] = max(map(len, split_rows(sketcher.sketch_many(documents))))
        sketching[name] = partial(sketcher.sketch_many, documents)
        filtering[name] = partial(filter_all, documents, options)
    with cores(1):
        timings = best_seconds(sketching, 3), best_seconds(filtering, 2)
    print_header("options", "bytes", "µs to sketch", "µs to filter")
    for name in CHOICES:
        cells = (
            f"{t[name] / len(texts) * 1e6:.1f} ({t[name] / t['defaults']:.1f}×)" for t in timings
        )
        print_row(name, sizes[name], *cells)


if __name__ == "__main__":
    main()
