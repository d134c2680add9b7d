"""Scores the presets and the guard on each field against labels, beside the defaults.

python -m benchmarks.presets DATA [--seeds N]

DATA holds the files that docs/presets.md names. A set whose file is missing is skipped.
"""

import argparse
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from benchmarks.measuring import print_header, print_row, read_records
from stream_dedup import Deduplicator, Fields, Sketcher
from stream_dedup.dedup.presets import with_preset

CLUSTERED = {
    "bib_stroke": "records",
    "bib_respiratory": "records",
    "bib_diabetes": "records",
    "ocr_newspapers": "ocr",
}
RULE_OPTIONS = ("threshold", "contained")


def drops(
    documents: Sequence, seed: int, preset=None, *, window="forever", times=None, **given
) -> dict[int, int]:
    """Each duplicate's position, and its original's. Seed 0 is what the commands use."""
    options = with_preset(preset, **given)
    rule = {name: options.pop(name) for name in RULE_OPTIONS if name in options}
    with Deduplicator(window=window, sketcher=Sketcher(seed=seed, **options), **rule) as dedup:
        verdicts = dedup.add_many(range(len(documents)), documents, times=times)
    return {at: int(v.duplicate_of) for at, v in enumerate(verdicts) if v.status == "duplicate"}


def with_range(values: Sequence[float], style: str = "") -> str:
    """The first seed's value, then the range of all."""
    return f"{values[0]:{style}} ({min(values):{style}} to {max(values):{style}})"


def clusters(data: Path, seeds: range) -> None:
    print_header("set", "records", "copies", "preset", "F1", "wrong drops")
    for name, preset in CLUSTERED.items():
        path = data / f"labelled/{name}.jsonl.gz"
        if not path.exists():
            continue
        records = read_records(path)
        texts, labels = ([record[key] for record in records] for key in ("text", "cluster"))
        copies = len(labels) - len(set(labels))
        for choice in None, preset:
            runs = [drops(texts, seed, choice) for seed in seeds]
            right = [sum(labels[a] == labels[b] for a, b in run.items()) for run in runs]
            f1 = [2 * count / (len(run) + copies) for count, run in zip(right, runs, strict=True)]
            wrong = [len(run) - count for count, run in zip(right, runs, strict=True)]
            print_row(name, len(texts), copies, choice, with_range(f1, ".3f"), with_range(wrong))


def time_of(date: str) -> datetime:
    """Reads "26-FEB-1987 15:01:01.79". One story's hour is 605, and counts as midnight."""
    day, clock = date.split(".")[0].split()
    return datetime.strptime(f"{day} {clock if len(clock) == 8 else '00:00:00'}", "%d-%b-%Y %X")


def news(data: Path, seeds: range) -> None:
    stories = read_records(data / "text/reuters21578.jsonl.gz")
    pairs = read_records(data / "labelled/reuters_pairs_model_labelled.jsonl.gz")
    texts = [story["text"] for story in stories]
    place = {story["id"]: at for at, story in enumerate(stories)}

    times = [time_of(story["date"]) for story in stories]

    def dropped_by_kind(seed: int, preset: str | None, window: str) -> Counter:
        dropped = drops(texts, seed, preset, window=window, times=times)
        found = Counter(pair["kind"] for pair in pairs if place[pair["later"]] in dropped)
        return found + Counter({"all stories": len(dropped)})

    choices = (None, "forever"), ("news", "forever"), ("news", "48h")
    runs = [[dropped_by_kind(seed, *choice) for seed in seeds] for choice in choices]
    kinds = Counter(pair["kind"] for pair in pairs) + Counter({"all stories": len(texts)})
    print_header("later story", "labelled", "dropped by the defaults", "by news", "within 48 hours")
    for kind, count in kinds.most_common():
        print_row(kind, count, *(with_range([run[kind] for run in each]) for each in runs))


def each_field(data: Path, seeds: range) -> None:
    records = read_records(data / "text/xquad.jsonl.gz")
    names = "context", "question", "answer"
    documents = [Fields((record[name], 1) for name in names) for record in records]
    print_header("require", f"dropped of {len(documents):,}")
    for require in None, "each-field":
        counts = [len(drops(documents, seed, require=require)) for seed in seeds]
        print_row(require, with_range(counts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    for table in clusters, news, each_field:
        try:
            table(options.data, range(options.seeds))
        except FileNotFoundError as error:
            print(f"\nskipped: there is no {error.filename}")


if __name__ == "__main__":
    main()
