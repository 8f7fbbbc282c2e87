"""The commands relay, status, retry and purge."""

from __future__ import annotations

import json
import logging
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from .._core import JobContext
from .._core.errors import AirlockError

if TYPE_CHECKING:
    from ..outbox import Outbox

_SECONDS = click.FloatRange(min=0)
_POSITIVE = click.FloatRange(min=0, min_open=True)


def outbox_commands(
    load: Callable[[], Outbox], job_context: JobContext | None = None
) -> list[click.Command]:
    """The outbox's commands, for the outbox that `load` returns when one of them runs."""

    @contextmanager
    def opened() -> Iterator[Outbox]:
        outbox = load()
        from sqlalchemy.exc import DBAPIError

        try:
            yield outbox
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
    def relay(once: bool, **options: Any) -> None:
        """Deliver effects until SIGTERM or Ctrl-C."""
        with opened() as outbox:
            import gevent
            from gevent.event import Event

            logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
            stop = Event()
            stops = [gevent.signal_handler(s, stop.set) for s in (signal.SIGTERM, signal.SIGINT)]
            given = {name: value for name, value in options.items() if value is not None}
            try:
                if not once:
                    click.echo("Relaying. Stop with SIGTERM or Ctrl-C.", err=True)
                delivered = outbox.relay(once, stop=stop, job_context=job_context, **given)
            finally:
                for handler in stops:
                    handler.cancel()
        click.echo(f"Delivered {delivered} effect(s).")

    @click.command()
    @click.option("--json", "as_json", is_flag=True, help="Print JSON.")
    @click.option("--limit", default=20, type=click.IntRange(min=0), help="Dead letters to show.")
    def status(as_json: bool, limit: int) -> None:
        """Show what is pending or scheduled, and the dead letters."""
        with opened() as outbox:
            state, letters = outbox.status(), outbox.dead_letters(limit)
        if as_json:
            report = asdict(state) | ({"scheduled": state.scheduled} if state.scheduled else {})
            report["dead_letters"] = list(map(asdict, letters))
            click.echo(json.dumps(report))
            return
        age = "-" if state.oldest_age is None else f"{state.oldest_age:.1f} s"
        click.echo(f"pending     {state.pending}\noldest age  {age}")
        click.echo(f"scheduled   {state.scheduled}\ndead        {state.dead}")
        for each in letters:
            click.echo(f"\n{each.id}  {each.task}, {each.attempts} attempt(s)\n  {each.error}")
        if state.dead > len(letters):
            click.echo(f"\n{state.dead - len(letters)} more; see --limit.")

    @click.command()
    @click.argument("ids", nargs=-1)
    def retry(ids: tuple[str, ...]) -> None:
        """Make dead letters pending again: those with IDS, or all."""
        with opened() as outbox:
            click.echo(f"{outbox.retry(ids or None)} dead letter(s) are pending again.")

    @click.command()
    @click.argument("ids", nargs=-1)
    @click.option("--yes", is_flag=True, help="Do not ask.")
    def purge(ids: tuple[str, ...], yes: bool) -> None:
        """Delete dead letters: those with IDS, or all."""
        with opened() as outbox:
            # Listed before the question, so that none that dies meanwhile is deleted unseen.
            chosen = set(ids) or {letter.id for letter in outbox.dead_letters()}
            if chosen and not yes:
                click.confirm(f"Delete {len(chosen)} dead letter(s) for good?", abort=True)
            click.echo(f"Deleted {outbox.purge(chosen)} dead letter(s).")

    return [relay, status, retry, purge]
