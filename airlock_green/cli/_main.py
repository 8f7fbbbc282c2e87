"""The command's tree, and finding the user's objects."""

from __future__ import annotations

import os
import pkgutil
import sys
from typing import TYPE_CHECKING, Any

import click

from ._outbox import outbox_commands

if TYPE_CHECKING:
    from ..outbox import Outbox


@click.group()
@click.version_option(package_name="airlock-green")
def main() -> None:
    """Look after an app that uses airlock-green."""


def load(path: str) -> Any:
    """The object that ``module:attr`` names, with the working directory importable."""
    sys.path.insert(0, os.getcwd())
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise click.UsageError(f"Cannot load {path!r} as module:attr: {error}") from error


def load_outbox(path: str) -> Outbox:
    found = load(path)
    from ..outbox import Outbox

    if not isinstance(found, Outbox):
        raise click.UsageError(f"{path} is a {type(found).__name__}, not an Outbox.")
    return found


def _chosen_outbox() -> Outbox:
    context = click.get_current_context()
    if context.info_name == "relay":
        from gevent import monkey

        monkey.patch_all()  # Before the app's imports, as gunicorn's gevent worker does.
    return load_outbox(context.meta["airlock.outbox"])


@main.group(commands=outbox_commands(_chosen_outbox))
@click.option("--outbox", "path", required=True, metavar="MODULE:ATTR", help="The Outbox object.")
def outbox(path: str) -> None:
    """Relay and inspect an outbox."""
    click.get_current_context().meta["airlock.outbox"] = path
