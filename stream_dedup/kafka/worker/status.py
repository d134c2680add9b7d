"""A worker's status page."""

from aiohttp import web

from stream_dedup.hosting.status import status_route
from stream_dedup.kafka.worker.settings import WorkerSettings
from stream_dedup.kafka.worker.stats import STAGES, WorkerStats


def worker_status_route(
    stats: WorkerStats, settings: WorkerSettings, *, hides_ids: bool
) -> web.RouteDef:
    def values() -> dict[str, object]:
        tasks: dict[str, dict[int | str, object]] = {stage: {} for stage in STAGES}
        for (stage, partition), task in sorted(stats.tasks.items()):
            tasks[stage][partition] = task
        # Named one by one: the other settings hold secrets.
        return {
            "name": settings.name,
            "input": settings.input_label,
            "output": settings.output,
            "shards": settings.shards,
            "tasks": tasks,
            "problem": stats.why_not_ready(),
            "hides_ids": hides_ids,
        }

    return status_route(
        "stream_dedup.kafka.worker",
        "worker_status",
        stats,
        lambda: stats.options or settings.options,
        values,
    )
