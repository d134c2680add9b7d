import json

import pytest

from stream_dedup.files.errors import InputError
from stream_dedup.files.inputs import Inputs
from stream_dedup.records.options import Options
from stream_dedup.tuning import examples
from stream_dedup.tuning.cautions import cautions
from stream_dedup.tuning.sample import read_sample
from stream_dedup.tuning.scoring import Score, Truth, best_options
from stream_dedup.tuning.sweep import sweep, thresholds_for
from tests.tuning.command import stream_dedup
from tests.tuning.notices import notices, write


def words(start, end):
    return " ".join(f"w{n}" for n in range(start, end))


def sample_of(path, options=Options(), limit=10_000, **reading):  # noqa: B008
    return read_sample(Inputs([str(path)], options, warn=pytest.fail), limit, **reading)


@pytest.mark.parametrize(
    ("threshold", "flags", "options"),
    [
        (0.3, "", {}),
        (0.8, "--shingle 2 --weights binary", {"shingle": 2, "weights": "binary"}),
        (
            0.7,
            "--scope-field paper --time-field at --window 90s --renew",
            {"scope_field": "paper", "time_field": "at", "window": "90s", "renew": True},
        ),
    ],
)
def test_it_drops_the_very_records_that_run_drops(tmp_path, threshold, flags, options):
    records = [record | {"at": 10**9 + at} for at, record in enumerate(notices(600))]
    path = write(tmp_path / "in.jsonl", records)
    feed = stream_dedup("run", path, "--mode", "feed", "--threshold", threshold, *flags.split())
    events = [json.loads(line) for line in feed.stdout.splitlines()]
    sample = sample_of(path, Options(**options))
    [outcome] = sweep(sample, Options(**options), [threshold])
    dropped = [
        (sample.ids[at], sample.ids[outcome.originals[at]], outcome.similarities[at])
        for at in outcome.dropped
    ]
    assert len(dropped) > 10
    assert dropped == [
        (event["id"], event["duplicate_of"], event["similarity"])
        for event in events
        if event["status"] == "duplicate"
    ]


def test_a_close_pair_is_not_hidden_behind_a_distant_original(tmp_path):
    texts = [words(0, 200), words(70, 270), words(72, 272), words(72, 272), words(900, 999), ""]
    sample = sample_of(write(tmp_path / "in.jsonl", [{"id": 1, "text": text} for text in texts]))
    best = examples.best_matches(list(sweep(sample, Options(), [0.25, 0.8, 1])))
    assert best.originals.tolist() == [-1, 0, 1, 2, -1, -1]
    counts = examples.histogram(best)
    assert (sum(counts), counts[-2:]) == (3, [1, 1])


def test_thresholds_are_the_given_one_and_those_that_the_index_accepts():
    assert thresholds_for(Options(threshold=0.83))[10:14] == [0.75, 0.8, 0.83, 0.85]
    assert thresholds_for(Options())[0] == 0.25 < thresholds_for(Options(bits=4))[0]


def test_scores_follow_the_labels(tmp_path):
    rows = [
        ("a", "s", words(0, 50)),
        ("a", "s", words(0, 50)),  # rightly dropped
        ("a", "s", words(100, 150)),  # missed
        ("b", "s", words(0, 50)),  # wrongly dropped
        (None, "s", words(200, 250)),
        (None, "s", words(200, 250)),  # wrongly dropped, for all that the labels say
        ("a", "other", words(0, 50)),  # never compared
        ("a", "s", ""),  # never dropped
    ]
    records = [{"truth": {"is": label}, "site": site, "text": text} for label, site, text in rows]
    options = Options(scope_field="site")
    sample = sample_of(write(tmp_path / "in.jsonl", records), options, label_field="truth.is")
    [outcome] = sweep(sample, options, [0.8])
    score = Truth(sample, outcome).score(outcome)
    assert (score.precision, score.recall, score.f1) == (1 / 3, 1 / 2, 2 / 5)
    assert list(cautions(sample, options)) == [
        "2 records without a label: to drop one counts as a mistake."
    ]


def test_of_equal_options_the_safer_and_the_more_familiar_wins():
    loose, safe = Score(1, 0.5, 98, 102, 100), Score(2, 0.7, 90, 90, 100)
    others = [Score(1, 0.7, 90, 90, 100), Score(3, 0.6, 90, 90, 100), Score(3, 1, 0, 0, 100)]
    assert list(best_options([*others, loose, safe], shingle=3).values()) == [loose, safe]
    assert list(best_options([loose, others[-1]], shingle=3).values()) == [loose]


def test_short_texts_get_a_warning_that_is_true(tmp_path):
    sample = sample_of(write(tmp_path / "in.jsonl", [{"text": words(0, 12)}, {}, {}]))
    [caution] = cautions(sample, Options())
    changed = words(0, 12).replace("w6", "other")
    exact = Options().sketcher().exact_similarity(words(0, 12), changed)
    assert "half have at most 12 words" in caution
    assert caution.endswith(f"lower the similarity to {exact:.2f}. Try --shingle 1.")
    assert list(cautions(sample, Options(shingle=1))) == []


def test_the_sample_is_the_start_of_the_input_and_what_follows_does_not_matter(tmp_path):
    path = write(tmp_path / "in.jsonl", [*notices(5), {"text": 1}])
    sample = sample_of(path, limit=3, label_field="story")
    assert (sample.ids, sample.is_all) == ([record["id"] for record in notices(3)], False)
    assert len(sample.labels) == len(sample.times) == len(sample.scopes) == 3
    with pytest.raises(InputError, match=r"in\.jsonl:6: field 'text' is a number"):
        sample_of(path)
    assert sample_of(write(path, notices(3)), limit=3).is_all
