"""A real Chromium. Import `tab` into a conftest.py to use it."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

PATIENCE_MS = 120_000
HOSTILE = (
    "</p></td></script></style><script>window.ran = 1</script>"
    "<img src=x onerror='window.ran = 1'><b class=injected>{{ 7 * 7 }} &amp;"
)
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Tab:
    """A page, with all that it asked for and all that it complained of."""

    def __init__(self, page):
        self.page, self.requests, self.complaints = page, set(), []
        page.on("request", lambda request: self.requests.add(request.url))
        page.on("console", lambda message: self.complaints.append(message.text))
        page.on("pageerror", lambda error: self.complaints.append(error.message))

    def rows(self, table):
        """The cells of the table with this label."""
        rows = self.page.locator(f'[aria-label="{table}"] tbody tr')
        return rows.evaluate_all("rows => rows.map(r => [...r.cells].map(c => c.innerText.trim()))")

    def check_is_sealed(self):
        """Nothing was loaded or injected, and the policy would stop a script that had been."""
        assert self.requests == {self.page.url}
        assert self.complaints == []
        assert self.page.locator("img, .injected").count() == 0
        assert self.page.locator("script").count() == 1
        self.page.evaluate(
            "document.body.append(Object.assign(document.createElement('script'),"
            " {textContent: 'window.ran = 1'}))"
        )
        assert self.page.evaluate("window.ran") is None

    def check_fits_a_phone_in_light_and_dark(self):
        self.page.set_viewport_size({"width": 320, "height": 640})
        assert self.page.evaluate("document.documentElement.scrollWidth") <= 320
        for scheme, is_dark in ("light", False), ("dark", True):
            self.page.emulate_media(color_scheme=scheme)
            ink, paper = self.page.evaluate(
                "['color', 'backgroundColor']"
                ".map(name => parseInt(getComputedStyle(document.body)[name].slice(4)))"
            )
            assert (ink - paper if is_dark else paper - ink) > 150


@contextmanager
def open_tab(**context):
    """Until it closes, Playwright's event loop counts as running on this thread."""
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("the tests of HTML views need Chromium on PATH; `make browser` installs it")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_FLAGS)
        page = browser.new_page(**context)
        page.set_default_timeout(PATIENCE_MS)
        yield Tab(page)
        browser.close()


@pytest.fixture
def tab():
    with open_tab() as tab:
        yield tab
