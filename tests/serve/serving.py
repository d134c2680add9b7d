"""`serve` without a feed, in a process of its own."""

from contextlib import contextmanager

from tests.serve.feed.replica import Replica


@contextmanager
def serving(state, *options, token=None):
    options += ("--token", token) if token else ()
    service = Replica(["serve", "--state", state, *options], state.with_suffix(".log"))
    service.token = token
    try:
        yield service.wait_until_ready()
    finally:
        service.kill()


def page(title, body):
    menu = "".join(f'<li><a href="/{n}">Section {n}</a>' for n in range(30))
    return f"<title>{title}</title><nav>{menu}</nav><main><h1>{title}</h1><p>{body}</p></main>"
