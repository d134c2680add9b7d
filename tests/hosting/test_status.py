import asyncio
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from stream_dedup.hosting.metrics import Match, recent_rates
from stream_dedup.kafka.client.settings import KnownCluster
from stream_dedup.kafka.worker.stats import TaskStats, WorkerStats
from stream_dedup.kafka.worker.status import worker_routes
from stream_dedup.records.options import Options
from tests.kafka.broker import kafka  # noqa: F401
from tests.kafka.corpus import document
from tests.kafka.rig import Rig
from tests.views.browser import HOSTILE, open_tab


def test_rates_count_whole_seconds_since_the_start():
    stats = WorkerStats(started=1000.2)
    assert recent_rates(stats, 1000.9) == [{}]
    for second, count in (1001, 20), (1004, 30), (1005, 70), (1014, 10), (1015, 999):
        stats.by_second.append((second, Counter(original=count)))
    assert recent_rates(stats, 1015.5) == [{"original": 80 / 10}, {"original": 50 / 5}]
    assert recent_rates(stats, 5000) == [{}] * 30


@pytest.mark.browser
def test_a_worker_in_trouble_says_so():
    stats = WorkerStats(
        cluster=KnownCluster(is_reachable=True), assigned=True, skipped_offsets=1200
    )
    stats.tasks["match", 1] = TaskStats("restoring", lag=30, restore_lag=4500)
    stats.tasks["sketch", 0] = TaskStats("running", lag=2000)
    stats.count(Counter(), [Match("private", "b", each, 0) for each in (0.6, 0.79, 0.8, 0.81)])
    settings = SimpleNamespace(
        name="n", input_label="in", output="out", shards=2, options=Options()
    )
    answer = asyncio.run(worker_routes(stats, settings, hides_ids=True)[0].handler(None))
    with open_tab(java_script_enabled=False) as tab:
        page = tab.page
        page.set_content(answer.text)
        expect(page.locator("#state")).to_have_text("match task 1 is restoring")
        expect(page.locator("#warnings")).to_contain_text("1,200 offsets of the input unread")
        expect(page.locator("#lag dd")).to_have_text(["2,030", "2,000 to sketch, 30 to match"])
        bars = ["0.60 to 0.65: 1 record", "0.75 to 0.80: 1 record", "0.80 to 0.85: 2 records"]
        expect(page.locator(".bar")).to_have_text(bars)
        assert "private" not in answer.text
        assert tab.rows("Shards") == [["1", "restoring 4,500 to go", "30", "–", "–", "–"]]


@pytest.mark.kafka
@pytest.mark.browser
def test_the_page_follows_a_real_worker_until_it_stops(kafka, tmp_path):  # noqa: F811
    edited = document("edited", 1)
    edited["text"] += " one more"
    records = [document(HOSTILE, 0), *(document(f"d{n}", n) for n in range(1, 6))]
    records += [document("copy\x1b", 0), edited, b"not JSON"]
    # The Kafka client needs a thread that Playwright's event loop is not on.
    with Rig(kafka, tmp_path, "") as rig, ThreadPoolExecutor(1) as aside, open_tab() as tab:
        aside.submit(rig.create_input).result()
        worker, page = rig.start().wait_until_ready(), tab.page
        answer = page.goto(f"http://127.0.0.1:{worker.port}/")
        assert "frame-ancestors 'none'" in answer.headers["content-security-policy"]
        expect(page.locator("#state")).to_have_text("ready")
        expect(page.locator("#matches")).to_contain_text("None yet")

        aside.submit(rig.produce, records).result()
        expect(page.locator("#share dd")).to_have_text(["25.0%", "2 of 8 judged"])
        expect(page.locator("#rejected .big")).to_have_text("1")
        expect(page.locator("#lag .big")).to_have_text("0")
        expect(page.locator("#shards td:nth-child(-n+4)")).to_have_text(["running", "0", "6"])
        expect(page.locator(".bar").last).to_have_text("Exact repeats: 1 record")
        expect(page.locator(".bar")).to_have_count(2)
        page.locator(".series-1 circle").filter(has_not_text=" 0.0/s").first.wait_for()
        matches = [row[:2] for row in tab.rows("Recent matches")]
        assert matches == [["edited", "d1"], [r"copy\x1b", HOSTILE]]
        tab.check_fits_a_phone_in_light_and_dark()
        tab.check_is_sealed()

        worker.stop()
        expect(page.get_by_text("no answer")).to_be_visible()
        expect(page.locator("#state")).to_be_hidden()
