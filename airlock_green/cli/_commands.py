"""The commands that run an outbox's relay, show its effects and act on them."""

from __future__ import annotations

import json
import logging
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import click
import gevent
from gevent.event import Event

from .. import AirlockError
from .._core import JobContext
from . import _output
from ._doctor import json_option
from ._patching import is_patched

if TYPE_CHECKING:
    from ..outbox import Outbox

_SECONDS = click.FloatRange(min=0)
_POSITIVE = click.FloatRange(min=0, min_open=True)
_NOT_PATCHED = (
    "Warning: gevent has not patched this process, so effects will not overlap and timeouts will "
    "not work. Start the relay with `flask airlock relay`, or call gevent.monkey.patch_all() "
    "before any other import."
)

_ids = click.argument("ids", nargs=-1)
_limit = click.option(
    "--limit", default=20, type=click.IntRange(min=0), help="Effects to list. [20]"
)
_state = click.option(
    "--state",
    type=click.Choice(["retrying", "scheduled", "queued"]),
    help="Only effects in this state.",
)
_task = click.option("--task", metavar="NAME", help="Only effects of this task.")
_yes = click.option("--yes", is_flag=True, help="Do not ask.")


def outbox_commands(
    load: Callable[[], Outbox], job_context: JobContext | None = None
) -> list[click.Command]:
    """Make the outbox's commands, for a click group of your own.

    ``Airlock`` adds the same commands as ``flask airlock``.

    Args:
        load: Returns the outbox. It is called when a command runs.
        job_context: Returns a context manager, which the relay enters around each effect.

    Returns:
        The commands ``relay``, ``status``, ``waiting``, ``run-now``, ``cancel``, ``retry``,
        ``purge``, ``pause``, ``resume`` and ``create-table``.

    Example:
        >>> import click
        >>> from airlock_green.cli import outbox_commands
        >>> from airlock_green.outbox import Outbox
        >>> group = click.Group("outbox", outbox_commands(lambda: Outbox("sqlite://")))
    """

    def bound(command: click.Command, **more: Any) -> click.Command:
        callback = partial(_call_with_outbox, load, command.callback, **more)
        params = list(command.params)
        return click.Command(command.name, params=params, callback=callback, help=command.help)

    others = (status, waiting, run_now, cancel, retry, purge, pause, resume, create_table)
    return [bound(relay, job_context=job_context), *map(bound, others)]


def _call_with_outbox(load: Callable[[], Outbox], callback: Any, /, **options: Any) -> None:
    """Each command below takes the outbox first. The outbox's errors become the command's."""
    outbox = load()
    from sqlalchemy.exc import DBAPIError  # Not earlier: `load` may have gevent patch.

    try:
        callback(outbox, **options)
    except (AirlockError, LookupError) as error:
        raise click.ClickException(str(error)) from error
    except DBAPIError as error:
        raise click.ClickException(f"The outbox's database failed: {error.orig}") from error


@click.command()
@click.option("--once", is_flag=True, help="Deliver what is due, and exit.")
@click.option("--concurrency", type=click.IntRange(min=1), help="Scopes at once. [100]")
@click.option("--lease", type=_POSITIVE, help="Seconds until a dead relay's rows return. [60]")
@click.option("--poll-interval", type=_POSITIVE, help="Seconds between idle looks. [0.5]")
@click.option("--max-attempts", type=click.IntRange(min=1), help="Tries of an effect. [10]")
@click.option("--backoff", type=_SECONDS, help="Seconds before a second try; doubles. [2]")
@click.option("--max-backoff", type=_SECONDS, help="Most seconds between tries. [600]")
@click.option("--grace", type=_SECONDS, help="Seconds for running effects at a stop. [20]")
def relay(outbox: Outbox, job_context: JobContext | None, once: bool, **options: Any) -> None:
    """Deliver effects until SIGTERM or Ctrl-C."""
    given = {name: value for name, value in options.items() if value is not None}
    with _set_by_signals() as stop:
        logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
        if not is_patched():
            click.echo(_NOT_PATCHED, err=True)
        if not once:
            click.echo("Relaying. Stop with SIGTERM or Ctrl-C.", err=True)
        delivered = outbox.relay(once, stop=stop, job_context=job_context, **given)
    click.echo(f"Delivered {delivered} effect(s).")


@contextmanager
def _set_by_signals() -> Iterator[Event]:
    """An Event that SIGTERM and Ctrl-C set."""
    stop = Event()
    handlers = [gevent.signal_handler(each, stop.set) for each in (signal.SIGTERM, signal.SIGINT)]
    try:
        yield stop
    finally:
        for handler in handlers:
            handler.cancel()


@click.command()
@json_option
@_limit
def status(outbox: Outbox, as_json: bool, limit: int) -> None:
    """Show the counts, the relays and the dead letters."""
    if as_json:
        click.echo(json.dumps(_output.status_as_json(outbox, limit)))
    else:
        click.echo("\n".join(_output.status_as_lines(outbox, limit)))


@click.command()
@_state
@_task
@json_option
@_limit
def waiting(outbox: Outbox, as_json: bool, limit: int, **choice: Any) -> None:
    """List waiting effects, with their errors and next tries."""
    effects, paused = outbox.waiting(limit + 1, **choice), outbox.paused()
    if as_json:
        click.echo(json.dumps([_output.waiting_as_json(each) for each in effects[:limit]]))
        return
    blocks = [_output.waiting_as_text(each, paused) for each in effects[:limit]]
    if len(effects) > limit:
        blocks.append("There are more; see --limit.")
    click.echo("\n\n".join(blocks) or "No such effect is waiting.")


@click.command("run-now")
@_ids
@_state
@_task
def run_now(outbox: Outbox, ids: tuple[str, ...], **choice: Any) -> None:
    """End the wait of the effects with IDS, or of all in a --state."""
    _require_ids_or_state(ids, choice["state"])
    click.echo(f"Ended the wait of {outbox.run_now(ids or None, **choice)} effect(s).")
    for name in outbox.paused():
        if choice["task"] in (None, name):
            click.echo(f"{name} is paused, so none of its effects runs until `resume`.")


@click.command()
@_ids
@_state
@_task
@_yes
def cancel(outbox: Outbox, ids: tuple[str, ...], yes: bool, **choice: Any) -> None:
    """Delete the waiting effects with IDS, or all in a --state."""
    _require_ids_or_state(ids, choice["state"])
    if not yes:
        count = len(set(ids) or outbox.waiting(**choice))
        what = f"{count}" if ids else f"all {count} {choice['state']}"
        if count:
            click.confirm(f"Cancel {what} effect(s) for good?", abort=True)
    click.echo(f"Cancelled {outbox.cancel_waiting(ids or None, **choice)} effect(s).")


def _require_ids_or_state(ids: tuple[str, ...], state: str | None) -> None:
    if not ids and state is None:
        raise click.UsageError("Give the ids that `waiting` shows, or a --state such as retrying.")


@click.command()
@_ids
@_task
def retry(outbox: Outbox, ids: tuple[str, ...], task: str | None) -> None:
    """Make dead letters pending again: those with IDS, or all."""
    click.echo(f"{outbox.retry(ids or None, task=task)} dead letter(s) are pending again.")


@click.command()
@_ids
@_task
@_yes
def purge(outbox: Outbox, ids: tuple[str, ...], task: str | None, yes: bool) -> None:
    """Delete dead letters: those with IDS, or all."""
    # They are listed before the question, so none that dies meanwhile is deleted unseen.
    chosen = set(ids) or {letter.id for letter in outbox.dead_letters(task=task)}
    if chosen and not yes:
        click.confirm(f"Delete {len(chosen)} dead letter(s) for good?", abort=True)
    click.echo(f"Deleted {outbox.purge(chosen, task=task)} dead letter(s).")


@click.command()
@click.argument("task")
def pause(outbox: Outbox, task: str) -> None:
    """Have no relay start an effect of TASK until it is resumed."""
    with _checking_the_name():
        outbox.pause(task)
    click.echo(f"Paused {task}.")
    if not outbox._knows_task_(task):
        doubt = f"Warning: no task or stored effect has the name {task}. Is it spelt right?"
        click.echo(doubt, err=True)


@click.command()
@click.argument("task")
def resume(outbox: Outbox, task: str) -> None:
    """End the pause of TASK."""
    paused = outbox.paused()
    with _checking_the_name():
        outbox.resume(task)
    if task in paused:
        click.echo(f"Resumed {task}.")
    else:
        click.echo(f"{task} was not paused. Paused: {', '.join(paused) or 'no task'}.")


@contextmanager
def _checking_the_name() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="TASK") from error


@click.command("create-table")
def create_table(outbox: Outbox) -> None:
    """Create those of the outbox's tables that are missing."""
    outbox.create_table()
    if outbox.live_relays() is None:
        raise click.ClickException(
            "The table of effects exists, but the database's user may not create or read "
            "those for pauses and relays. Run this command as a user that may."
        )
    click.echo("The outbox has all its tables.")
