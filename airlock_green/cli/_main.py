"""The command ``airlock-green``, and loading the app or outbox that its options name."""

from __future__ import annotations

import os
import pkgutil
import sys
from typing import TYPE_CHECKING

import click

from ._checks import check_app, check_isolation, check_patching, check_preloading
from ._commands import outbox_commands
from ._doctor import json_option, preload_option, report
from ._patching import is_patched, patch

if TYPE_CHECKING:
    from flask import Flask

    from ..outbox import Outbox


@click.group()
@click.version_option(package_name="airlock-green")
def main() -> None:
    """Look after an app that uses airlock-green."""


def _load_app(path: str) -> Flask:
    from flask.cli import ScriptInfo

    return ScriptInfo(app_import_path=path).load_app()


def _load_outbox(path: str) -> Outbox:
    """The outbox that ``module:attr`` names, with the working directory importable."""
    sys.path.insert(0, os.getcwd())
    try:
        found = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise click.UsageError(f"Cannot load {path!r} as module:attr: {error}") from error
    from ..outbox import Outbox

    if not isinstance(found, Outbox):
        raise click.UsageError(f"{path} is a {type(found).__name__}, not an Outbox.")
    return found


def _chosen_outbox() -> Outbox:
    context = click.get_current_context()
    if context.info_name == "relay":
        patch()  # Before the app's imports, as gunicorn's gevent worker does.
    return _load_outbox(context.meta["airlock.outbox"])


@main.group(commands=outbox_commands(_chosen_outbox))
@click.option("--outbox", "path", required=True, metavar="MODULE:ATTR", help="The Outbox object.")
def outbox(path: str) -> None:
    """Relay and inspect an outbox."""
    click.get_current_context().meta["airlock.outbox"] = path


@main.command()
@click.option("--app", "app_path", metavar="IMPORT", help="A Flask app, as for `flask --app`.")
@click.option("--outbox", "outbox_path", metavar="MODULE:ATTR", help="An Outbox object.")
@preload_option
@json_option
def doctor(app_path: str | None, outbox_path: str | None, preload: bool, as_json: bool) -> None:
    """Check a deployment, loading it as gunicorn's gevent worker would. Exits with 1 on a fault."""
    when = "before this command started" if is_patched() else "before the app was loaded"
    if (app_path or outbox_path) and not preload:
        patch()
    app = _load_app(app_path) if app_path else None
    named_outbox = _load_outbox(outbox_path) if outbox_path else None
    patching = check_preloading() if preload else [check_patching(when)]
    report([*patching, check_isolation(), *check_app(app, named_outbox)], as_json)
