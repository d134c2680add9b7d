"""`stream-dedup forget`."""

from pathlib import Path

import click

from stream_dedup.cli.options import flag, state_option
from stream_dedup.errors import StateError, printable
from stream_dedup.units import parse_size


@click.command("forget")
@state_option("The state folder of `run`, `serve` or the library. It must not be in use.")
@flag("--memory SIZE", "The index's memory budget.", default="1GB")
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
def command(state: Path, memory: str, ids: tuple[str, ...]) -> None:
    """Make sure that the originals with these ids never match again."""
    from stream_dedup.dedup.engine import Engine
    from stream_dedup.kafka.worker.state_folder import is_of_a_worker

    if is_of_a_worker(state):
        raise StateError(
            f"state {state} is a worker's copy of its changelog, so what was forgotten here would "
            "come back; forget works on the state of `run`, `serve` or the library"
        )
    with Engine.open_as_stored(state, parse_size(memory, "--memory")) as engine:
        forgotten = engine.forget(ids)
        engine.commit(sync=True)
    for id in dict.fromkeys(ids):
        click.echo(printable(f"{'forgot' if id in forgotten else 'no original has the id'} {id}"))
