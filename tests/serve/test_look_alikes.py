"""What `serve` answers, stores and shows about an original that a guard has kept."""

import pytest

from stream_dedup import Deduplicator
from tests.look_alikes import FIRST, SECOND, assert_kept
from tests.pages.layouts import article
from tests.serve.serving import serving
from tests.views.browser import open_tab


@pytest.mark.browser
def test_it_is_answered_counted_and_stored(tmp_path):
    with Deduplicator(state=tmp_path / "state") as library:
        library.add("a\udcff", FIRST)
    other = "a\\udcff"  # JSON cannot hold half of a surrogate pair
    with serving(tmp_path / "state") as service, open_tab() as tab:
        assert_kept(service.post("check", text=SECOND), other)
        assert_kept(service.post("add", id="b", text=SECOND), other)
        assert service.metric("look_alikes_total", difference="numbers") == 1
        tab.page.goto(f"http://127.0.0.1:{service.port}/")
        assert tab.rows("Kept though similar") == [["numbers", "1"]]
        tab.check_fits_a_phone_in_light_and_dark()
        service.stop()
    with serving(tmp_path / "state") as service:
        assert_kept(service.post("verdicts", ids=["b"])["verdicts"][0], other)


def test_a_whole_page_that_is_sent_as_text_is_read_as_a_page(tmp_path):
    with serving(tmp_path / "state") as service:
        service.post("add", id="a", html=article(1))
        assert service.post("check", text=article(1))["similarity"] == 1
