from collections import Counter

import pytest
from playwright.sync_api import expect

from stream_dedup import Deduplicator
from tests.tuning.command import stream_dedup
from tests.tuning.notices import notices, write
from tests.views.browser import HOSTILE

pytestmark = pytest.mark.browser


def open_report(tab, folder, records, *options, name="in.jsonl"):
    done = stream_dedup(
        "tune", write(folder / name, records), "--report", folder / "r.html", *options
    )
    tab.page.goto((folder / "r.html").as_uri())
    return done.stdout


def verdicts(records, threshold):
    with Deduplicator(threshold=threshold) as dedup:
        return dedup.add_many([r["id"] for r in records], [r["text"] for r in records])


def duplicates(records, threshold):
    return [verdict for verdict in verdicts(records, threshold) if verdict.status == "duplicate"]


def test_the_report_shows_what_the_filter_does_and_follows_the_slider(tab, tmp_path):
    records, page = notices(400), tab.page
    printed = open_report(tab, tmp_path, records, "--label-field", "story")
    dropped = duplicates(records, 0.8)
    expect(page.locator(".outcome:visible")).to_contain_text(f"{len(dropped)} of 400 records")
    named = sum(verdict.similar_to is not None for verdict in verdicts(records, 0.8))
    row = "0.80", len(dropped), f"{len(dropped) / 400:.1%}", 400 - len(dropped), named
    assert list(map(str, row)) in tab.rows("Dropped at each threshold")
    sizes = Counter(verdict.duplicate_of for verdict in dropped)
    clusters = {original: int(size) - 1 for size, _, original, *_ in tab.rows("Largest clusters")}
    assert clusters.items() <= sizes.items()
    assert list(clusters.values()) == sorted(sizes.values(), reverse=True)[:10]
    exact = page.get_by_role("img", name="Exact repeats")
    expect(exact).to_have_text(f"Exact repeats: {len(duplicates(records, 1))} records")

    name, flags, precision, *_ = tab.rows("Best options")[0]
    assert f"{name}: {flags} (precision {precision}" in printed
    assert page.get_by_role("group", name="Recall").locator("polyline").count() == 4

    expect(page.locator("#pairs [open] strong")).to_have_text(["0.80 to 0.85", "0.75 to 0.80"])
    page.get_by_role("slider", name="threshold").focus()
    page.keyboard.press("ArrowRight")
    page.keyboard.press("ArrowRight")
    expect(page.locator(".outcome:visible")).to_contain_text(f"{len(duplicates(records, 0.9))} of")
    expect(page.locator("#pairs [open] strong")).to_have_text(["0.90 to 0.95", "0.85 to 0.90"])
    over = page.locator("summary:has(.badge:visible) strong")
    expect(over.last).to_have_text("0.90 to 0.95")
    expect(page.locator(".bar:not(.under)")).to_have_count(over.count())
    tab.check_fits_a_phone_in_light_and_dark()
    tab.check_is_sealed()


def test_the_report_shows_the_kept_pairs_by_difference_with_their_words_marked(tab, tmp_path):
    first, second = (notices(1, seed)[0]["text"] for seed in (0, 1))
    texts = [f"{first} It costs {price}." for price in (140, 175, 175)]
    texts += f"{second} It is open.", f"{second} It is never open."
    records = [{"text": text} for text in texts]
    open_report(tab, tmp_path, records)
    kept = tab.page.locator("#kept")
    expect(kept).to_contain_text("--require none drops 3 records, including 2 that the guard keeps")
    expect(kept.locator("summary strong")).to_have_text(["numbers", "negation"])
    marked = kept.locator(".pair :is(del, ins):visible")
    expect(marked).to_have_text(["140.", "175."])
    kept.get_by_text("A negation is added or removed").click()
    expect(marked).to_have_text(["140.", "175.", "never"])
    tab.check_fits_a_phone_in_light_and_dark()


def test_the_report_shows_the_drops_by_containment(tab, tmp_path):
    [notice] = notices(1)
    start, *end = notice["text"].rsplit(". ", 2)
    open_report(tab, tmp_path, [notice, {"text": start}], "--contained", "0.8")
    tab.page.get_by_text("--contained causes 1 of the drops").click()
    expect(tab.page.locator("#contained del")).to_have_text(". ".join(end))


def test_users_text_is_only_text_and_its_differences_are_marked(tab, tmp_path):
    text = f"{HOSTILE} \x1b[0m \ud800 \u202e {'long' * 40} " + " ".join(
        "abcdefghijklmnopqrstuvwxyz"
    )
    records = [
        {"id": HOSTILE, HOSTILE: text},
        {"id": "\u202eb", HOSTILE: text.replace(" p ", " <i>new</i> ")},
    ]
    options = ["--text-field", HOSTILE, "--threshold", "0.62", "--require", "none"]
    open_report(tab, tmp_path, records, *options, name="<img src=x>.jsonl")
    page = tab.page
    expect(page.locator("header")).to_contain_text("<img src=x>.jsonl")
    expect(page.locator("header code")).to_have_text(f"--require none --text-field {HOSTILE}")
    expect(page.locator(".pair .id")).to_have_text([HOSTILE, r"\u202eb"])
    expect(page.locator(".pair del")).to_have_text("p")
    expect(page.locator(".pair ins")).to_have_text("<i>new</i>")
    expect(page.locator(".pair .text").first).to_contain_text(HOSTILE[:50])
    [[_, _, original, excerpt, _]] = tab.rows("Largest clusters")
    assert original == HOSTILE
    assert excerpt.startswith(rf"{HOSTILE} \x1b[0m \ud800 \u202e")
    tab.check_fits_a_phone_in_light_and_dark()
    tab.check_is_sealed()
