from tests.views.browser import tab  # noqa: F401
