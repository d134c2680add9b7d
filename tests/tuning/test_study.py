import json
import random
import re
from contextlib import ExitStack
from itertools import compress
from pathlib import Path
from string import ascii_lowercase

import pytest

from stream_dedup.dedup.options import PRESETS
from stream_dedup.errors import InputError
from stream_dedup.files.inputs import Inputs
from stream_dedup.files.writers import Rejects
from stream_dedup.records.options import Options
from stream_dedup.tuning.sample import read_sample, sweep, thresholds_for
from stream_dedup.tuning.study import Study, best_matches, cautions, ranges
from stream_dedup.tuning.trials import Score, Trial, Truth, best, spelled
from stream_dedup.views.chart import SIMILARITY_STEPS
from tests.tuning.command import stream_dedup
from tests.tuning.notices import notices, write


def words(start, end):
    return " ".join(f"w{n}" for n in range(start, end))


def sample_of(path, options=Options(), limit=10_000, **reading):  # noqa: B008
    return read_sample(
        Inputs([str(path)], options, warn=pytest.fail), limit, Rejects(ExitStack(), None), **reading
    )


@pytest.mark.parametrize(
    ("threshold", "flags", "options"),
    [
        (0.3, "", {}),
        (0.8, "--require none", {"require": ()}),
        (0.6, "--require words", {"require": ("words",)}),
        (0.8, "--shingle 2 --weights binary", {"shingle": 2, "weights": "binary"}),
        (
            0.7,
            "--scope-field paper --time-field at --window 90s --renew",
            {"scope_field": "paper", "time_field": "at", "window": "90s", "renew": True},
        ),
    ],
)
def test_it_drops_and_names_the_very_records_that_run_does(tmp_path, threshold, flags, options):
    records = [record | {"at": 10**9 + at} for at, record in enumerate(notices(600))]
    path = write(tmp_path / "in.jsonl", records)
    feed = stream_dedup("run", path, "--mode", "feed", "--threshold", threshold, *flags.split())
    events = [json.loads(line) for line in feed.stdout.splitlines()]
    sample = sample_of(path, Options(**options))
    [outcome] = sweep(sample, Options(**options), [threshold])
    ids = {str(place): id for place, id in enumerate(sample.ids)}
    assert len(outcome.dropped) > 10
    assert bool(outcome.look_alikes) == (options != {"require": ()})
    assert [
        (v.status, ids.get(v.duplicate_of), ids.get(v.similar_to), v.similarity, v.difference)
        for v in outcome.verdicts
    ] == [
        (e["status"], e["duplicate_of"], e.get("similar_to"), e["similarity"], e.get("difference"))
        for e in events
    ]


def test_a_close_pair_is_not_hidden_behind_a_distant_original(tmp_path):
    texts = [words(0, 200), words(70, 270), words(72, 272), words(72, 272), words(900, 999), ""]
    sample = sample_of(write(tmp_path / "in.jsonl", [{"id": 1, "text": text} for text in texts]))
    matches = best_matches(list(sweep(sample, Options(require=()), [0.25, 0.8, 1])))
    assert matches.originals.tolist() == [-1, 0, 1, 2, -1, -1]
    counts = [len(each.places) for each in ranges(matches, SIMILARITY_STEPS)]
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
    unlabelled = "2 records without a label: dropping one counts as an error."
    assert unlabelled in cautions(sample, options)


def trial(shingle, threshold, right, dropped, require=None):
    """Its other scores are poor, and must not sway the choice."""
    poor = Score(100 - right, 100, 100)
    options = Options(shingle=shingle, threshold=threshold, require=require)
    return Trial(options, None, poor, Score(right, dropped, 100), poor)


def test_of_equal_options_the_safer_and_the_more_familiar_wins():
    loose, safe = trial(1, 0.5, 98, 102), trial(2, 0.7, 90, 90)
    others = [trial(1, 0.7, 90, 90), trial(3, 0.6, 90, 90), trial(3, 1, 0, 0)]
    assert list(best([*others, loose, safe], shingle=3).values()) == [loose, safe]
    assert list(best([loose, others[-1]], shingle=3).values()) == [loose]
    unguarded = trial(3, 0.9, 98, 102, require=())
    assert list(best([unguarded, loose], shingle=3).values()) == [loose]


def test_the_halves_share_no_label_and_their_scores_add_up(tmp_path):
    sample = sample_of(write(tmp_path / "in.jsonl", notices(200)), label_field="story")
    [outcome] = sweep(sample, Options(), [0.8])
    truth = Truth(sample, outcome)
    first, second = (set(compress(sample.labels, half)) for half in truth.halves())
    assert first.isdisjoint(second)
    assert abs(len(first) - len(second)) <= 2
    a, b = (truth.score(outcome, half) for half in truth.halves())
    assert truth.score(outcome) == Score(
        a.right + b.right, a.dropped + b.dropped, a.copies + b.copies
    )


def studied(tmp_path, records, options=Options(), **reading):  # noqa: B008
    sample = sample_of(write(tmp_path / "in.jsonl", records), options, **reading)
    return Study(sample, options, lambda: None)


def test_labels_find_a_guard_and_its_flags_give_what_was_scored(tmp_path):
    records = [
        {"label": f"{form} {amount}", "text": f"{letters(form)} costs {amount} {ending}"}
        for form in range(10)
        for amount in (5, 7)
        for ending in ("today", "as of this very morning")
    ]
    trials = studied(tmp_path, records, Options(require=()), label_field="label").trials
    winner = trials.recommended["Best F1"]
    assert trials.given.overall.precision < 1
    assert trials.given.flags == "--shingle 3 --require none --threshold 0.8"
    assert (winner.held_out.f1, winner.held_out.copies) == (1, 10)
    assert {each.preset for each in trials.all} == {None, *PRESETS}
    feed = stream_dedup("run", tmp_path / "in.jsonl", "--mode=feed", *winner.flags.split())
    assert feed.stdout.count('"duplicate"') == winner.overall.dropped == 20


def test_labels_find_that_the_guard_keeps_true_copies(tmp_path):
    records = [
        {"label": form, "text": f"{letters(form)} printed on page {page} by {paper}"}
        for form in range(10)
        for page, paper in ((5, "Courier"), (7, "Herald"))
    ]
    trials = studied(tmp_path, records, label_field="label").trials
    winner = trials.recommended["Best F1"]
    assert (trials.given.overall.recall, winner.overall.f1) == (0, 1)
    feed = stream_dedup("run", tmp_path / "in.jsonl", "--mode=feed", *winner.flags.split())
    assert feed.stdout.count('"duplicate"') == 10


def test_flags_spell_a_guard_that_replaces_that_of_a_preset():
    news = Options(**PRESETS["news"])
    assert spelled(Options(), ["require"], news) == ["--require facts"]
    assert spelled(Options(require=()), ["require"], news) == ["--require none"]


def letters(seed, count=100):
    generator = random.Random(seed)
    return " ".join("".join(generator.choices(ascii_lowercase, k=6)) for _ in range(count))


def test_look_alikes_are_counted_by_difference_with_what_no_guard_would_drop(tmp_path):
    texts = [
        *(f"{letters(1)} up {amount}" for amount in ("1200", "1200 again", "1300", "1400", "1400")),
        *(f"{letters(2)} said {name}" for name in ("Ada", "Grace")),
    ]
    records = [{"text": text} for text in texts]
    assert list(studied(tmp_path, records).summary()) == [
        "--threshold 0.80 drops 2 of 7 records (28.6%)",
        "A guard keeps 3 look-alikes (numbers 2, names 1)",
        "--require none drops 5, including 3 that the guard keeps",
    ]
    assert list(studied(tmp_path, records, Options(require=())).summary()) == [
        "--threshold 0.80 drops 5 of 7 records (71.4%)"
    ]


def test_drops_by_containment_are_counted(tmp_path):
    records = [{"text": letters(3)}, {"text": letters(3, 70)}, {"text": letters(3)}]
    _, line = studied(tmp_path, records, Options(contained=0.9)).summary()
    assert line == "--contained 0.9 causes 1 of the drops"


def test_another_question_about_one_passage_is_kept(tmp_path):
    case = Path(__file__).parents[1] / "cli/cases/shared-passage/in.jsonl"
    records = [json.loads(line) for line in case.read_text().splitlines()]
    records += [{"text": records[0]["text"] + " Sent again later."}]
    chosen = studied(tmp_path, records).chosen
    assert (chosen.dropped.tolist(), [*chosen.look_alikes.values()]) == ([2], [[1]])


JOBS = "Clerk", "Cook", "Driver", "Porter", "Nurse", "Welder", "Baker"


@pytest.mark.parametrize(
    ("preset", "texts"),
    [
        ("logs", [f"worker {n} finished batch {n * 7} in {n % 9} ms" for n in range(30)]),
        ("posts", [f"@desk we need a {job} https://t.example/{job}" for job in JOBS]),
        ("code", [f"def hire({job}):\n    pay = rate({job})\n    return pay" for job in JOBS]),
        (None, [f"{job}\n{letters(n)}" for n, job in enumerate(JOBS)]),
    ],
)
def test_a_preset_is_suggested_until_it_is_used(tmp_path, preset, texts):
    def suggested(options):
        found = studied(tmp_path, [{"text": text} for text in texts], options).cautions
        return re.findall(r"Try --preset (\w+)", " ".join(found))

    assert suggested(Options()) == ([preset] if preset else [])
    assert suggested(Options(**PRESETS.get(preset, {}))) == []


def test_short_texts_get_a_warning_that_is_true(tmp_path):
    sample = sample_of(write(tmp_path / "in.jsonl", [{"text": words(0, 12)}, *[{"text": ""}] * 2]))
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
