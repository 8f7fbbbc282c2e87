"""``flask airlock``."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click
from flask import Flask
from gevent import monkey

from airlock_green.cli import doctor_command, outbox_commands

from ._config import Settings
from ._flask import current_app
from ._host import HOST
from ._outbox import serve

if TYPE_CHECKING:
    from airlock_green.outbox import Outbox


def make_group(app: Flask, settings: Settings) -> click.Group:
    def load() -> Outbox:
        if settings.outbox is None:
            raise click.UsageError(
                "This app has no outbox. Is AIRLOCK_EXECUTOR an Outbox? For another one, use "
                "`airlock-green outbox --outbox module:attr`."
            )
        context = click.get_current_context()
        if context.info_name == "relay":
            _start_again_patched()
        serve(settings.outbox, app.extensions[HOST])  # `configure()` may have come after the app.
        if current_app() is not app:
            context.with_resource(app.app_context())
        return settings.outbox

    commands = [*outbox_commands(load), doctor_command(app)]
    return click.Group("airlock", commands, help="Look after the app's effects.")


def _start_again_patched() -> None:
    """Flask has imported the app by now, too early to patch, and effects could not overlap."""
    program = Path(sys.argv[0])
    is_flask = program.name == "flask" or program.parts[-2:] == ("flask", "__main__.py")
    is_patched = monkey.is_module_patched("socket")
    if is_flask and "relay" in sys.argv and os.name == "posix" and not is_patched:
        sys.stdout.flush()
        command = [sys.executable, "-m", "gevent.monkey", "--module", "flask", *sys.argv[1:]]
        os.execv(sys.executable, command)
