"""The command's tree, and finding the user's objects."""

from __future__ import annotations

import os
import pkgutil
import sys
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import click

from . import _checks
from ._doctor import json_option, report
from ._outbox import outbox_commands

if TYPE_CHECKING:
    from ..outbox import Outbox


@click.group()
@click.version_option(package_name="airlock-green")
def main() -> None:
    """Look after an app that uses airlock-green."""


def _load(path: str) -> Any:
    """The object that ``module:attr`` names, with the working directory importable."""
    sys.path.insert(0, os.getcwd())
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise click.UsageError(f"Cannot load {path!r} as module:attr: {error}") from error


def _load_outbox(path: str) -> Outbox:
    found = _load(path)
    from ..outbox import Outbox

    if not isinstance(found, Outbox):
        raise click.UsageError(f"{path} is a {type(found).__name__}, not an Outbox.")
    return found


def _patch() -> bool:
    """Returns False if something else has patched already."""
    from gevent import monkey

    if monkey.is_module_patched("socket"):
        return False
    monkey.patch_all()
    return True


def _chosen_outbox() -> Outbox:
    context = click.get_current_context()
    if context.info_name == "relay":
        _patch()  # Before the app's imports, as gunicorn's gevent worker does.
    return _load_outbox(context.meta["airlock.outbox"])


@main.group(commands=outbox_commands(_chosen_outbox))
@click.option("--outbox", "path", required=True, metavar="MODULE:ATTR", help="The Outbox object.")
def outbox(path: str) -> None:
    """Relay and inspect an outbox."""
    click.get_current_context().meta["airlock.outbox"] = path


@main.command()
@click.option("--app", "app_path", metavar="IMPORT", help="A Flask app, as for `flask --app`.")
@click.option("--outbox", "outbox_path", metavar="MODULE:ATTR", help="An Outbox object.")
@click.option("--preload", is_flag=True, help="Load before patching, as gunicorn --preload does.")
@json_option
def doctor(app_path: str | None, outbox_path: str | None, preload: bool, as_json: bool) -> None:
    """Check a deployment, loading it as gunicorn's gevent worker would. Exits with 1 on a fault."""
    when = "before this command started"
    if (app_path or outbox_path) and not preload and _patch():
        when = "before the app was loaded"
    app = None
    if app_path:
        from flask.cli import ScriptInfo

        app = ScriptInfo(app_import_path=app_path).load_app()
    chosen = _load_outbox(outbox_path) if outbox_path else None
    failure = None
    if preload:
        try:
            when = "after the app was loaded" if _patch() else "while the app was loaded"
        except Exception as error:  # gevent looks at every object, and a lazy one may raise.
            failure = _checks.failed_patching(error)
    findings = list(_checks.app_findings(app) if app else ())
    with app.app_context() if app else nullcontext():  # `Outbox(db)` uses the app's engine.
        findings += [each for each in _checks.database_findings((), chosen) if each not in findings]
    report(failure or _checks.patching(when), findings, as_json)
