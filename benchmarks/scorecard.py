"""Right and wrong drops on every labelled set in a folder, beside trafilatura and rensa.

python -m benchmarks.scorecard DATA [--only NAME...] [--rows defaults none presets peers]

A drop is right if the labels make the record a copy of the original that it names. A copy is only
named if a guard kept it, with that original as `similar_to`. The manual lists the sets.
rensa judges texts at 0.8 on word 3-grams. trafilatura extracts pages for our filter's defaults.
"""

import argparse
import random
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import rensa
import trafilatura

from benchmarks.filters import THRESHOLD, shingles
from benchmarks.measuring import print_header, print_row, read_records
from benchmarks.page_versions import versions
from stream_dedup import Deduplicator, Fields, Html, Sketcher
from tests.specification.words import words

PRESET_OF = {"bib": "records", "ocr": "ocr", "logs": "logs"}
TRAINED_ON = "wcxb-dev-rest"
WITH_LABELLED_DROPS = "agnews", "maths", "recalls", "rustsec", "doxygen", "tourism"
EDITED_STORIES, WORDS_PER_EDIT = 1000, 50
ROWS = "defaults", "none", "presets", "peers"


@dataclass
class Labelled:
    """`is_copy` judges a later and an earlier position, with None if they are not labelled."""

    name: str
    documents: list
    copies: int
    is_copy: Callable[[int, int], bool | None]
    scopes: list[str] | None = None


@dataclass
class Result:
    """`drops` and `named` map a record's position to that of the original that it resembles."""

    drops: dict[int, int]
    named: dict[int, int]
    empty: int


def clustered(name: str, documents: list, labels: list, scopes: list | None = None) -> Labelled:
    copies = len(labels) - len(set(labels))
    return Labelled(name, documents, copies, lambda a, b: labels[a] == labels[b], scopes)


def by_later_id(name: str, records: list[dict], is_copy: dict[str, bool | None]) -> Labelled:
    documents, copies = list(map(document_of, records)), sum(filter(None, is_copy.values()))
    return Labelled(name, documents, copies, lambda later, _: is_copy.get(records[later]["id"]))


def document_of(record: dict) -> str | Fields | Html:
    if "html" in record:
        return Html(record["html"], record["id"])
    if "text" in record:
        return record["text"]
    keys = ("context", "question", "answer") if "context" in record else ("title", "body")
    return Fields((record.get(key), 1) for key in keys)


def text_of(document: str | Fields | None) -> str:
    if isinstance(document, Fields):
        return "\n".join(text for text, _ in document.parts)
    return document or ""


def record_sets(path: Path, name: str) -> Iterator[Labelled]:
    """The label is a record's `cluster`, unless the set has another. `host` is a scope."""
    records, labels = read_records(path), path.parents[1] / "labelled"
    if name == "reuters21578":
        # Whether a correction or a looser rewrite is a copy is debatable.
        pairs = read_records(labels / "reuters_pairs_model_labelled.jsonl.gz")
        clear = (pair for pair in pairs if pair["kind"] == "resend" or not pair["copy"])
        yield by_later_id(name, records, {pair["later"]: pair["copy"] for pair in clear})
        yield edited_stories(f"{name}, edited", [record["text"] for record in records])
    elif name in WITH_LABELLED_DROPS:
        pairs = read_records(labels / "drops_model_labelled.jsonl.gz")
        own = (pair for pair in pairs if pair["set"].endswith(f"/{name}"))
        yield by_later_id(name, records, {pair["later"]: pair["copy"] for pair in own})
    elif name in ("prompts", "xquad"):  # only exact repeats are copies
        documents = list(map(document_of, records))
        yield clustered(name, documents, documents)
    elif "cluster" in records[0]:
        clusters = [record["cluster"] for record in records]
        scopes = [record["host"] for record in records] if "host" in records[0] else None
        yield clustered(name, list(map(document_of, records)), clusters, scopes)


def edited_stories(name: str, stories: list[str]) -> Labelled:
    """Each is followed by a copy with some ordinary words replaced by other ordinary words."""

    def is_ordinary(word: str) -> bool:
        return word.isalpha() and word.islower()

    generator, documents = random.Random(0), []
    prose = [s for s in stories if sum(map(is_ordinary, s.split())) >= 2 * WORDS_PER_EDIT]
    chosen = generator.sample(prose, EDITED_STORIES)
    vocabulary = sorted({word for story in chosen for word in story.split() if is_ordinary(word)})
    for story in chosen:
        edited = story.split()
        places = [at for at, word in enumerate(edited) if is_ordinary(word)]
        for at in generator.sample(places, round(len(edited) / WORDS_PER_EDIT)):
            edited[at] = generator.choice(vocabulary)
        documents += story, " ".join(edited)
    labels = [str(at // 2) for at in range(len(documents))]
    return clustered(name, documents, labels, scopes=labels)


def page_sets(path: Path, name: str) -> Iterator[Labelled]:
    """Each page, followed by a version of it: a sibling on its own site, or a copy on another."""
    if name == TRAINED_ON:
        return
    pages = [(page["html"], page["title"], page["content"] or "") for page in read_records(path)]
    changed = [(page[0], found) for page in pages if (found := versions(*page))]
    for kind in "sibling", "move", "retitled":
        is_copy, documents = kind != "sibling", []
        for html, others in changed:
            url = "https://b.example/" if is_copy else "https://a.example/2"
            documents += Html(html, "https://a.example/1"), Html(others[kind], url)
        labels = [at // 2 if is_copy else at for at in range(len(documents))]
        scopes = [str(at // 2) for at in range(len(documents))]
        yield clustered(f"{name}, {kind}", documents, labels, scopes=scopes)


READERS = {"labelled": record_sets, "text": record_sets, "sites": record_sets, "html": page_sets}


def ours(labelled: Labelled, documents: list, **options) -> Result:
    with Deduplicator(window="forever", **options) as dedup:
        verdicts = dedup.add_many(range(len(documents)), documents, scopes=labelled.scopes)
    return Result(
        {at: int(v.duplicate_of) for at, v in enumerate(verdicts) if v.duplicate_of},
        {at: int(v.similar_to) for at, v in enumerate(verdicts) if v.similar_to},
        sum(verdict.status == "empty" for verdict in verdicts),
    )


def with_rensa(labelled: Labelled) -> Result:
    indexes = defaultdict(lambda: rensa.RMinHashDeduplicator(THRESHOLD, 128, True, 16))
    result = Result({}, {}, 0)
    for at, document in enumerate(labelled.documents):
        if not (features := shingles(text_of(document))):
            result.empty += 1
            continue
        index, signature = indexes[labelled.scopes and labelled.scopes[at]], rensa.RMinHash(128, 42)
        signature.update(features)
        if originals := index.get_duplicates(signature):
            result.drops[at] = min(map(int, originals))
        else:
            index.add(str(at), signature)
    return result


class Trafilatura:
    """Extracts each page once, and times that beside our reading and sketching of it."""

    def __init__(self) -> None:
        self.texts: dict[str, str | None] = {}
        self.seconds: Counter[str] = Counter()

    def __call__(self, labelled: Labelled) -> Result:
        sketcher = Sketcher()
        for page in labelled.documents:
            if page.markup not in self.texts:
                start = time.process_time()
                self.texts[page.markup] = trafilatura.extract(page.markup)
                middle = time.process_time()
                sketcher.sketch(page)
                self.seconds.update(theirs=middle - start, ours=time.process_time() - middle)
        return ours(labelled, [self.texts[page.markup] for page in labelled.documents])


def have_same_words(a: str | Fields | Html, b: str | Fields | Html) -> bool:
    return not isinstance(a, Html) and words(text_of(a)) == words(text_of(b))


def score(labelled: Labelled, result: Result) -> list[str]:
    """Right, wrong and other drops, copies that are only named, and empty records."""
    drops: Counter[bool | None] = Counter()
    for pair in result.drops.items():
        is_copy = labelled.is_copy(*pair)
        # No filter can tell two texts with the same words apart.
        is_moot = is_copy is False and have_same_words(*(labelled.documents[at] for at in pair))
        drops[None if is_moot else is_copy] += 1
    named = sum(bool(labelled.is_copy(*pair)) for pair in result.named.items())
    return [f"{n:,}" for n in (drops[True], drops[False], drops[None], named, result.empty)]


def results(
    labelled: Labelled, rows: list[str], with_trafilatura: Trafilatura
) -> Iterator[tuple[str, Result]]:
    documents = labelled.documents
    if "defaults" in rows:
        yield "defaults", ours(labelled, documents)
    if "none" in rows:
        yield "`--require none`", ours(labelled, documents, require=())
    if "presets" in rows and (preset := PRESET_OF.get(labelled.name.partition("_")[0])):
        yield f"`--preset {preset}`", ours(labelled, documents, preset=preset)
    if "peers" in rows and isinstance(documents[0], Html):
        yield "trafilatura", with_trafilatura(labelled)
    elif "peers" in rows:
        yield "rensa", with_rensa(labelled)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="files, without their suffixes")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    arguments, with_trafilatura = parser.parse_args(), Trafilatura()
    counts = "Right drops", "Wrong drops", "Other drops", "Copies only named", "Empty"
    print_header("Set", "Records", "Copies", "Judged by", *counts)
    for folder, reader in READERS.items():
        for path in sorted((arguments.data / folder).glob("*.jsonl*")):
            name = path.name.partition(".")[0]
            for each in reader(path, name) if name in (arguments.only or [name]) else ():
                sizes = each.name, f"{len(each.documents):,}", f"{each.copies:,}"
                for judge, result in results(each, arguments.rows, with_trafilatura):
                    print_row(*sizes, judge, *score(each, result))
                    sizes = "", "", ""
    if seconds := with_trafilatura.seconds:
        each_page = 1000 * seconds["ours"] / len(with_trafilatura.texts)
        ratio = seconds["theirs"] / seconds["ours"]
        print(
            f"\nA page takes {each_page:.1f} ms of CPU, and {ratio:.0f} times that in trafilatura"
        )


if __name__ == "__main__":
    main()
