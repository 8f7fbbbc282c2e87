"""The commands that run an outbox's relay, show its effects and act on them."""

from __future__ import annotations

import json
import logging
import signal
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING, Any

import click

from .. import AirlockError
from .._core import JobContext
from . import _output
from ._doctor import json_option
from ._patching import is_patched

if TYPE_CHECKING:
    from ..outbox import Outbox

#: Gives the outbox for a `with` block, in which the outbox's errors become the command's.
_Opener = Callable[[], AbstractContextManager["Outbox"]]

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

    @contextmanager
    def opened() -> Iterator[Outbox]:
        outbox = load()
        from sqlalchemy.exc import DBAPIError  # Not earlier: `load` may have gevent patch.

        try:
            yield outbox
        except (AirlockError, LookupError) as error:
            raise click.ClickException(str(error)) from error
        except DBAPIError as error:
            raise click.ClickException(f"The outbox's database failed: {error.orig}") from error

    return [
        _relay_command(opened, job_context),
        _status_command(opened),
        *_waiting_commands(opened),
        *_dead_letter_commands(opened),
        *_pause_commands(opened),
        _create_table_command(opened),
    ]


def _relay_command(opened: _Opener, job_context: JobContext | None) -> click.Command:
    @click.command()
    @click.option("--once", is_flag=True, help="Deliver what is due, and exit.")
    @click.option("--concurrency", type=click.IntRange(min=1), help="Scopes at once. [100]")
    @click.option("--lease", type=_POSITIVE, help="Seconds until a dead relay's rows return. [60]")
    @click.option("--poll-interval", type=_POSITIVE, help="Seconds between idle looks. [0.5]")
    @click.option("--max-attempts", type=click.IntRange(min=1), help="Tries of an effect. [10]")
    @click.option("--backoff", type=_SECONDS, help="Seconds before a second try; doubles. [2]")
    @click.option("--max-backoff", type=_SECONDS, help="Most seconds between tries. [600]")
    @click.option("--grace", type=_SECONDS, help="Seconds for running effects at a stop. [20]")
    def relay(once: bool, **options: Any) -> None:
        """Deliver effects until SIGTERM or Ctrl-C."""
        given = {name: value for name, value in options.items() if value is not None}
        with opened() as outbox, _set_by_signals() as stop:
            logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
            if not is_patched():
                click.echo(_NOT_PATCHED, err=True)
            if not once:
                click.echo("Relaying. Stop with SIGTERM or Ctrl-C.", err=True)
            delivered = outbox.relay(once, stop=stop, job_context=job_context, **given)
        click.echo(f"Delivered {delivered} effect(s).")

    return relay


@contextmanager
def _set_by_signals() -> Iterator[Any]:
    """An Event that SIGTERM and Ctrl-C set."""
    import gevent
    from gevent.event import Event

    stop = Event()
    handlers = [gevent.signal_handler(each, stop.set) for each in (signal.SIGTERM, signal.SIGINT)]
    try:
        yield stop
    finally:
        for handler in handlers:
            handler.cancel()


def _status_command(opened: _Opener) -> click.Command:
    @click.command()
    @json_option
    @_limit
    def status(as_json: bool, limit: int) -> None:
        """Show the counts, the relays and the dead letters."""
        with opened() as outbox:
            if as_json:
                click.echo(json.dumps(_output.status_as_json(outbox, limit)))
            else:
                click.echo("\n".join(_output.status_as_lines(outbox, limit)))

    return status


def _waiting_commands(opened: _Opener) -> list[click.Command]:
    @click.command()
    @_state
    @_task
    @json_option
    @_limit
    def waiting(as_json: bool, limit: int, **choice: Any) -> None:
        """List waiting effects, with their errors and next tries."""
        with opened() as outbox:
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
    def run_now(ids: tuple[str, ...], **choice: Any) -> None:
        """End the wait of the effects with IDS, or of all in a --state."""
        _require_ids_or_state(ids, choice["state"])
        with opened() as outbox:
            click.echo(f"Ended the wait of {outbox.run_now(ids or None, **choice)} effect(s).")
            for name in outbox.paused():
                if choice["task"] in (None, name):
                    click.echo(f"{name} is paused, so none of its effects runs until `resume`.")

    @click.command()
    @_ids
    @_state
    @_task
    @_yes
    def cancel(ids: tuple[str, ...], yes: bool, **choice: Any) -> None:
        """Delete the waiting effects with IDS, or all in a --state."""
        _require_ids_or_state(ids, choice["state"])
        with opened() as outbox:
            if not yes:
                count = len(set(ids) or outbox.waiting(**choice))
                what = f"{count}" if ids else f"all {count} {choice['state']}"
                if count:
                    click.confirm(f"Cancel {what} effect(s) for good?", abort=True)
            click.echo(f"Cancelled {outbox.cancel_waiting(ids or None, **choice)} effect(s).")

    return [waiting, run_now, cancel]


def _require_ids_or_state(ids: tuple[str, ...], state: str | None) -> None:
    if not ids and state is None:
        raise click.UsageError("Give the ids that `waiting` shows, or a --state such as retrying.")


def _dead_letter_commands(opened: _Opener) -> list[click.Command]:
    @click.command()
    @_ids
    @_task
    def retry(ids: tuple[str, ...], task: str | None) -> None:
        """Make dead letters pending again: those with IDS, or all."""
        with opened() as outbox:
            click.echo(f"{outbox.retry(ids or None, task=task)} dead letter(s) are pending again.")

    @click.command()
    @_ids
    @_task
    @_yes
    def purge(ids: tuple[str, ...], task: str | None, yes: bool) -> None:
        """Delete dead letters: those with IDS, or all."""
        with opened() as outbox:
            # They are listed before the question, so none that dies meanwhile is deleted unseen.
            chosen = set(ids) or {letter.id for letter in outbox.dead_letters(task=task)}
            if chosen and not yes:
                click.confirm(f"Delete {len(chosen)} dead letter(s) for good?", abort=True)
            click.echo(f"Deleted {outbox.purge(chosen, task=task)} dead letter(s).")

    return [retry, purge]


def _pause_commands(opened: _Opener) -> list[click.Command]:
    @click.command()
    @click.argument("task")
    def pause(task: str) -> None:
        """Have no relay start an effect of TASK until it is resumed."""
        with opened() as outbox, _checking_the_name():
            outbox.pause(task)
            click.echo(f"Paused {task}.")
            if not outbox._knows_task_(task):
                doubt = f"Warning: no task or stored effect has the name {task}. Is it spelt right?"
                click.echo(doubt, err=True)

    @click.command()
    @click.argument("task")
    def resume(task: str) -> None:
        """End the pause of TASK."""
        with opened() as outbox, _checking_the_name():
            paused = outbox.paused()
            outbox.resume(task)
        if task in paused:
            click.echo(f"Resumed {task}.")
        else:
            click.echo(f"{task} was not paused. Paused: {', '.join(paused) or 'no task'}.")

    return [pause, resume]


@contextmanager
def _checking_the_name() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="TASK") from error


def _create_table_command(opened: _Opener) -> click.Command:
    @click.command("create-table")
    def create_table() -> None:
        """Create those of the outbox's tables that are missing."""
        with opened() as outbox:
            outbox.create_table()
            if outbox.live_relays() is None:
                raise click.ClickException(
                    "The table of effects exists, but the database's user may not create or read "
                    "those for pauses and relays. Run this command as a user that may."
                )
        click.echo("The outbox has all its tables.")

    return create_table
