"""`stream-dedup inspect`: what a state folder holds."""

from collections import Counter
from datetime import UTC, datetime, timedelta
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_dedup.cli.options import flag, state_option
from stream_dedup.dedup.options import FilterOptions
from stream_dedup.errors import printable
from stream_dedup.units import EPOCH, format_size

if TYPE_CHECKING:
    from stream_dedup.index.index import Summary


@click.command("inspect")
@state_option("The state folder of `run`, a worker or the library. It may be in use.")
@flag("--json", "Print one JSON object.")
def command(state: Path, json: bool) -> None:
    """Show what a state folder holds."""
    from stream_dedup.dedup.engine import read_remembered
    from stream_dedup.index.folder import find_states
    from stream_dedup.index.index import summarise
    from stream_dedup.kafka.worker.state_folder import standby_folders
    from stream_dedup.kafka.worker.stats import skew

    summaries = {folder: summarise(folder) for folder in find_states(state)}
    report = _report(list(summaries.values()))
    options = FilterOptions.given().continuing(read_remembered(next(iter(summaries))))
    report["rule"] = options.remembered_rule()
    standbys = standby_folders(state)
    report["shards"] = {
        folder.name: _report([summary]) | {"standby": folder.name in standbys}
        for folder, summary in summaries.items()
        if folder != state
    }
    if len(summaries) > 1:
        report["skew"] = skew([each.originals for each in summaries.values()])
    click.echo(dumps(report, indent=2) if json else _as_text(report))


def _report(summaries: "list[Summary]") -> dict[str, Any]:
    originals = sum(each.originals for each in summaries)
    disk_bytes = sum(each.disk_bytes for each in summaries)
    per_scale = sum((Counter(each.per_scale) for each in summaries), Counter[int]())
    oldest = [each.oldest for each in summaries if each.oldest is not None]
    newest = [each.newest for each in summaries if each.newest is not None]
    clocks = [each.clock for each in summaries if each.clock is not None]
    return {
        "format_version": summaries[0].format,
        "settings": summaries[0].settings,
        "originals": originals,
        "originals_per_scale": dict(sorted(per_scale.items())),
        "oldest": _iso(min(oldest, default=None)),
        "newest": _iso(max(newest, default=None)),
        "clock": _iso(max(clocks, default=None)),
        "bytes_on_disk": disk_bytes,
        "bytes_per_document": round(disk_bytes / originals) if originals else None,
    }


def _iso(milliseconds: int | None) -> str | None:
    if milliseconds is None:
        return None
    try:
        moment = EPOCH + timedelta(milliseconds=milliseconds)
    except OverflowError:
        moment = datetime.min.replace(tzinfo=UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _spelled(value: object) -> str:
    if isinstance(value, list):
        return ",".join(value) or "none"
    return str(value).lower()


def _as_text(report: dict[str, Any]) -> str:
    size = format_size(report["bytes_on_disk"])
    if report["originals"]:
        size += f", {report['bytes_per_document']:,} bytes per document"
    lines = [
        ("format version", report["format_version"]),
        ("settings", " ".join(f"{name}={value}" for name, value in report["settings"].items())),
        ("rule", " ".join(f"{name}={_spelled(value)}" for name, value in report["rule"].items())),
        ("originals", f"{report['originals']:,}"),
        *[(f"  at scale {scale}", f"{n:,}") for scale, n in report["originals_per_scale"].items()],
        *[
            (f"  in {name}", f"{of['originals']:,}" + " (standby)" * of["standby"])
            for name, of in report["shards"].items()
        ],
        *([("largest shard", f"{report['skew']:.2f} times the mean")] if "skew" in report else []),
        *[(name, report[name] or "none") for name in ("oldest", "newest", "clock")],
        ("on disk", size),
    ]
    return "\n".join(printable(f"{name:<16}{value}") for name, value in lines)
