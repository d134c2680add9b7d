"""A small site on loopback, with a mirror, a print version and an endless calendar."""

import calendar
import re
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

ARTICLES = {
    "ferry": (
        "Winter ferry timetable",
        "From the first of November the ferry leaves the north pier at seven, noon and five. "
        "Bicycles travel free, but cars must be booked a day ahead at the harbour office. "
        "In a strong westerly wind the last crossing may be cancelled at short notice, and "
        "passengers are then offered a room at the hostel beside the lifeboat station.",
    ),
    "library": (
        "The library reopens",
        "After eight months of repairs to its roof, the library opens again on Saturday. "
        "The reading room has new windows, and the map collection has moved to the ground floor. "
        "Books that were borrowed before the closure can be returned without a fine until "
        "the end of the year, either at the desk or through the slot in the side door.",
    ),
    "seals": (
        "Counting the seals",
        "Volunteers counted two hundred and twelve grey seals on the outer rocks this autumn, "
        "the most since the survey began. Forty of them were pups. The wardens ask walkers to "
        "keep dogs on a lead along the cliff path, because a frightened mother may leave her "
        "pup on the beach and never come back to feed it.",
    ),
}
SECOND_DAY = {
    "ferry": (
        "Winter ferry timetable",
        "The ferry is in dry dock with a cracked propeller shaft, and will not sail for three "
        "weeks. A chartered fishing boat carries foot passengers twice a day from the south "
        "slipway. It has no room for vehicles, so freight goes by the weekly supply ship, and "
        "tickets that were already paid for will be refunded in full.",
    ),
    "bakery": (
        "A bakery for the old forge",
        "The forge on Chapel Lane, empty for a decade, is to become a bakery. Its new owners "
        "have rebuilt the chimney around a wood-fired oven, and plan to sell rye bread and "
        "oatcakes from six in the morning. They are looking for an apprentice who does not "
        "mind getting up before the gulls do.",
    ),
}
NO_EVENTS = (
    "Nothing has been announced for this month yet. To have a concert, a market or a meeting "
    "listed here, leave a note at the harbour office at least a fortnight before the day. "
    "Listings are free for clubs and charities on the island. We print the date, the place and "
    "a telephone number, and we cannot take responsibility for events that the weather spoils."
)


class Website(ThreadingHTTPServer):
    """Serves within a `with` block. `requested` lists the paths that were asked for."""

    def __init__(self, port=0):
        super().__init__(("127.0.0.1", port), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.articles = dict(ARTICLES)
        self.requested = []

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def next_day(self):
        self.articles |= SECOND_DAY
        self.requested.clear()

    def answer(self, path):
        """The status, headers and body."""
        self.requested.append(path)
        page = self.page(path)
        headers = {"Content-Type": "text/html; charset=utf-8"}
        return 200 if page else 404, headers, (page or "Not found").encode()

    def page(self, path):
        root = "/mirror" if path.startswith("/mirror/") else ""
        path = path.removeprefix(root)
        if path == "/":
            welcome = "Notices and stories from the island, written by the people who live on it."
            return _layout("The Island Post", f"<p>{welcome}</p>", root)
        if path == "/news":
            links = [_link(f"{root}/news/{name}", a[0]) for name, a in self.articles.items()]
            return _layout("News", "".join(f"<p>{link}</p>" for link in links), root)
        if month := re.fullmatch(r"/events\?month=(\d+)", path):
            number = int(month[1])
            name = f"{calendar.month_name[number % 12 + 1]} {2030 + number // 12}"
            following = _link(f"{root}/events?month={number + 1}", "Next month")
            return _layout("Events", f"<p>{name}</p><p>{NO_EVENTS}</p>{following}", root)
        name, _, query = path.removeprefix("/news/").partition("?")
        if name not in self.articles:
            return None
        title, text = self.articles[name]
        if query == "print":
            return f"<!doctype html><title>{title}</title><h1>{title}</h1><p>{text}</p>"
        return _layout(title, f"<p>{text}</p>", root, _link(f"{root}{path}?print", "Print"))


def _link(target, label):
    return f'<a href="{target}">{label}</a>'


def _layout(title, content, root, tools=""):
    menu = {"/": "Home", "/news": "News", "/events?month=0": "Events"}
    links = " ".join(_link(root + target, label) for target, label in menu.items())
    return (
        f"<!doctype html><title>{title}</title><nav>{links}</nav>"
        f"<main><h1>{title}</h1>{content}</main>"
        f"<footer>{tools} {_link('/mirror/', 'Mirror')}</footer>"
    )


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        status, headers, body = self.server.answer(self.path)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    Website(int(sys.argv[1])).serve_forever()
