"""The status page of a worker or of `serve`. It refreshes by fetching itself."""

import time
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

from aiohttp import web

from stream_dedup.hosting.metrics import RECENT_SECONDS, VerdictStats
from stream_dedup.views import chart
from stream_dedup.views.chart import SIMILARITY_STEPS, Axis, Chart, Point
from stream_dedup.views.view import View

_RATE_SECONDS = 10


def status_route(
    template: str, stats: VerdictStats, values: Callable[[], dict[str, Any]], *, hides_ids: bool
) -> web.RouteDef:
    """The template extends status.html, for which `values` has `name`, `problem` and `options`."""
    view = View(template, "hosting/status", fetches_itself=True)
    headers = {
        "Content-Security-Policy": f"{view.policy}; frame-ancestors 'none'",
        "Cache-Control": "no-store",
        "X-Content-Type-Options": "nosniff",
    }

    async def status(_: web.Request) -> web.Response:
        now, own = time.time(), values()
        threshold = own["options"].threshold
        rates = recent_rates(stats, now)
        counts = [stats.by_twentieth[round(20 * step)] for step in SIMILARITY_STEPS]
        text = view.render(
            stats=stats,
            hides_ids=hides_ids,
            uptime=timedelta(seconds=max(0, int(now - stats.started))),
            rate=sum(rates[0].values()),
            rate_seconds=_RATE_SECONDS,
            rate_chart=_rate_chart(rates),
            histogram=chart.similarity_histogram("Similarity to the original", counts, threshold),
            clock=lambda seconds: f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S}",
            **own,
        )
        return web.Response(text=text, content_type="text/html", headers=headers)

    return web.get("/", status)


def recent_rates(stats: VerdictStats, now: float) -> list[dict[str, float]]:
    """Records a second by status, in each period since the start, the latest first.

    The present second is left out, since it is not over.
    """
    seconds = min(max(1, int(now) - int(stats.started)), RECENT_SECONDS)
    periods = {start: Counter[str]() for start in range(0, seconds, _RATE_SECONDS)}
    for second, statuses in stats.by_second:
        if 0 <= (age := int(now) - 1 - second) < seconds:
            periods[age - age % _RATE_SECONDS].update(statuses)
    return [
        {status: count / min(_RATE_SECONDS, seconds - start) for status, count in counts.items()}
        for start, counts in periods.items()
    ]


def _rate_chart(rates: list[dict[str, float]]) -> Chart:
    series = {
        "All records": [sum(period.values()) for period in rates],
        "Duplicates": [period.get("duplicate", 0) for period in rates],
    }
    lines = {}
    for name, values in series.items():
        ages = zip(range(0, RECENT_SECONDS, _RATE_SECONDS), values, strict=False)
        lines[name] = [Point(-age, at, f"{name}, {age} s ago: {at:,.1f}/s") for age, at in ages]
    ticks = {-float(age): str(age // 60 or "now") for age in range(0, RECENT_SECONDS + 1, 60)}
    x = Axis("Minutes ago", -RECENT_SECONDS, 0, ticks)
    return Chart(x, chart.count_axis("Records a second", max(series["All records"])), lines)
