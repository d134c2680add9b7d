"""Assembles and runs the two kinds of `serve`."""

import logging
from dataclasses import asdict, dataclass
from pathlib import Path

from aiohttp import web

from stream_dedup.dedup.engine import Engine
from stream_dedup.dedup.options import FilterOptions
from stream_dedup.dedup.remembered import read_remembered
from stream_dedup.errors import StateError
from stream_dedup.hosting import host
from stream_dedup.hosting.door import is_loopback
from stream_dedup.hosting.health import health_routes
from stream_dedup.hosting.stats import VerdictStats
from stream_dedup.hosting.status import status_route
from stream_dedup.index.folder import holds_state
from stream_dedup.kafka.client.settings import ClientSettings
from stream_dedup.kafka.worker.state_folder import is_of_a_worker
from stream_dedup.records.options import Options
from stream_dedup.records.pool import Pool
from stream_dedup.serve.api import Api, Limits
from stream_dedup.serve.collapse import CollapseViews
from stream_dedup.serve.feed.follower import Follower
from stream_dedup.serve.feed.store import FeedStore
from stream_dedup.serve.judge import Judge
from stream_dedup.serve.judging import JudgingViews
from stream_dedup.serve.metrics import FeedMetrics, JudgingMetrics

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _ServeOptions(Options):
    adopted = FilterOptions.adopted  # like the library, it is given documents and not fields


def serve_feed(
    state: Path, listen: tuple[str, int], limits: Limits, client: ClientSettings, feed: str
) -> None:
    """Answers from a replica of a feed topic, until it is stopped."""
    with FeedStore(state, feed) as store:
        follower = Follower(client, feed, store)
        api = Api(limits, follower.fail, lambda: follower.not_ready)
        health = health_routes(lambda: follower.not_ready, FeedMetrics(api.metrics, follower))
        routes = [*CollapseViews(api, follower).routes(), *health]
        host.host(follower.run, listen, routes, bool(limits.token))


def serve_judging(
    state: Path, listen: tuple[str, int], limits: Limits, options: Options, jobs: int
) -> None:
    """Judges documents with the index in `state`, until it is stopped."""
    if is_of_a_worker(state):
        raise StateError(f"state {state} is a worker's; give serve a folder of its own")
    if holds_state(state / "feed") and not holds_state(state):
        raise StateError(f"state {state} is a replica of a feed; give --feed, or another folder")
    options = _ServeOptions(**asdict(options)).continuing(read_remembered(state))
    sketcher = options.sketcher()
    with (
        Pool(sketcher, jobs, replaces_children=True) as pool,
        Engine.open(options, sketcher, state, by_id=True, keeps_verdicts=True) as engine,
    ):
        if engine.stored.lacks_some():
            log.warning(
                "state %s has documents with no stored verdict, and hits on them are never "
                "collapsed; add them again, or build the state with `run --upsert`",
                state,
            )
        judge = Judge(engine, state)
        api = Api(limits, judge.fail, judge.why_not_ready)
        views = JudgingViews(api, judge, pool, options)
        routes = [
            *views.routes(),
            *CollapseViews(api, judge).routes({"DELETE": views.forget}),
            *health_routes(judge.why_not_ready, JudgingMetrics(api.metrics, judge, views.stats)),
            serve_status_route(
                views.stats,
                judge,
                options,
                hides_ids=bool(limits.token) or not is_loopback(listen[0]),
            ),
        ]

        async def run() -> None:
            originals = f"{judge.index_stats.originals:,}"
            log.info("judging documents on %s, port %d, with %s originals", *listen, originals)
            await judge.run()

        host.host(run, listen, routes, bool(limits.token))


def serve_status_route(
    stats: VerdictStats, judge: Judge, options: Options, *, hides_ids: bool
) -> web.RouteDef:
    def values() -> dict[str, object]:
        return {
            "name": "serve",
            "index": judge.index_stats,
            "disk_bytes": judge.disk_bytes(),
            "problem": judge.why_not_ready(),
            "hides_ids": hides_ids,
        }

    return status_route("stream_dedup.serve", "serve_status", stats, lambda: options, values)
