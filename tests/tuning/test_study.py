import json
import random
import re
from itertools import compress
from pathlib import Path
from string import ascii_lowercase

import pytest

from stream_dedup.dedup.presets import PRESETS
from stream_dedup.files.errors import InputError
from stream_dedup.files.inputs import Inputs
from stream_dedup.records.options import Options
from stream_dedup.tuning import report
from stream_dedup.tuning.sample import read_sample
from stream_dedup.tuning.study import cautions, study, summary
from stream_dedup.tuning.sweep import sweep, thresholds_for
from stream_dedup.tuning.trials import Score, Trial, Truth, best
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
    matches = report.best_matches(list(sweep(sample, Options(), [0.25, 0.8, 1])))
    assert matches.originals.tolist() == [-1, 0, 1, 2, -1, -1]
    counts = report.histogram(matches)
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
        "2 records without a label: dropping one counts as an error."
    ]


def trial(shingle, threshold, right, dropped):
    """Its other scores are poor, and must not sway the choice."""
    poor = Score(100 - right, 100, 100)
    options = Options(shingle=shingle, threshold=threshold)
    return Trial(options, None, poor, Score(right, dropped, 100), poor)


def test_of_equal_options_the_safer_and_the_more_familiar_wins():
    loose, safe = trial(1, 0.5, 98, 102), trial(2, 0.7, 90, 90)
    others = [trial(1, 0.7, 90, 90), trial(3, 0.6, 90, 90), trial(3, 1, 0, 0)]
    assert list(best([*others, loose, safe], shingle=3).values()) == [loose, safe]
    assert list(best([loose, others[-1]], shingle=3).values()) == [loose]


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
    return study(sample, options, lambda: None)


def test_labels_find_a_guard_and_its_flags_give_what_was_scored(tmp_path):
    records = [
        {"label": f"{form} {amount}", "text": f"{letters(form)} costs {amount} {ending}"}
        for form in range(10)
        for amount in (5, 7)
        for ending in ("today", "as of this very morning")
    ]
    trials = studied(tmp_path, records, label_field="label").trials
    winner = trials.recommended["Best F1"]
    assert "figures" in winner.options.require
    assert (winner.held_out.f1, winner.held_out.copies) == (1, 10)
    assert {each.preset for each in trials.all} == {None, *PRESETS}
    feed = stream_dedup("run", tmp_path / "in.jsonl", "--mode=feed", *winner.flags.split())
    assert feed.stdout.count('"duplicate"') == winner.overall.dropped == 20


def letters(seed, count=100):
    generator = random.Random(seed)
    return " ".join("".join(generator.choices(ascii_lowercase, k=6)) for _ in range(count))


def test_drops_that_differ_in_what_matters_are_counted_with_the_option_that_keeps_them(tmp_path):
    texts = [
        *(f"{letters(1)} up {amount}" for amount in ("1,200", "1200", "1300", "1400")),
        *(f"{letters(2)} {ending}" for ending in ("up 5", "up 5 in 2020")),
        *(f"solve 7x {sign} 3y" for sign in "+-+"),
    ]
    records = [{"text": text} for text in texts]
    assert list(summary(studied(tmp_path, records)))[1:] == [
        "2 drops differ in figures; --require figures keeps 2",
        "1 drop differs in symbols; --symbols keeps 1",
    ]
    records += [{"text": letters(3)}, {"text": letters(3, 70)}]
    heeding = Options(require=("figures",), symbols=True, contained=0.9)
    assert list(summary(studied(tmp_path, records, heeding)))[1:] == [
        "--require figures keeps 2 records",
        "--contained 0.9 causes 1 of the drops",
    ]


def test_drops_that_differ_in_a_field_or_in_the_headline_are_counted(tmp_path):
    records = [{"a": letters(1), "b": question} for question in ("who", "when", "Who?")]
    found = studied(tmp_path, records, Options(text_field=("a", "b")))
    assert list(summary(found))[1:] == [
        "1 drop differs in one whole field; --require each-field keeps 1"
    ]
    titles = "Blue kettle with a lid", "Red kettle with a lid", "Blue kettle, with a lid"
    records = [
        {"id": f"https://{number}.example", "html": f"<title>{title}</title><p>{letters(1)}"}
        for number, title in enumerate(titles)
    ]
    assert list(summary(studied(tmp_path, records, Options(html_field="html"))))[1:] == [
        "1 drop differs in the heading; --threshold 1.00 keeps 1"
    ]
    records = [{"text": f"{title}\n{letters(1)}"} for title in titles]
    assert list(summary(studied(tmp_path, records, Options())))[1:] == [
        "1 drop differs in the heading; --require heading keeps 1"
    ]


def test_drops_that_ask_another_question_of_one_passage_are_counted(tmp_path):
    case = Path(__file__).parents[1] / "cli/cases/shared-passage/in.jsonl"
    records = [json.loads(line) for line in case.read_text().splitlines()]
    records += [{"text": records[0]["text"] + " Sent again later."}]
    first, line = summary(studied(tmp_path, records, Options()))
    assert "drops 2 of 3" in first
    assert re.fullmatch(r"1 drop differs in a passage of each text; --threshold \S+ keeps 1", line)


JOBS = "Clerk", "Cook", "Driver", "Porter", "Nurse", "Welder", "Baker"


@pytest.mark.parametrize(
    ("preset", "texts"),
    [
        ("logs", [f"worker {n} finished batch {n * 7} in {n % 9} ms" for n in range(30)]),
        ("listings", [f"{job}\n{letters(1)}" for job in JOBS]),
        ("posts", [f"@desk we need a {job} https://t.example/{job}" for job in JOBS]),
        ("code", [f"def hire({job}):\n    pay = rate({job})\n    return pay" for job in JOBS]),
        (None, [f"{job}\n{letters(n)}" for n, job in enumerate(JOBS)]),
        (None, [f"Cook\n{letters(1)} {job}" for job in JOBS]),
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
