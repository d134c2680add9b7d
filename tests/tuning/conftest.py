from tests.pages.browser import tab  # noqa: F401
