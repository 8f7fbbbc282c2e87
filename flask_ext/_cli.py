"""The group of commands ``flask airlock``."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import click
from flask import Flask

from airlock_green.cli import doctor_command, outbox_commands
from airlock_green.cli._patching import restart_patched

from ._compat import in_app
from ._config import Settings

if TYPE_CHECKING:
    from airlock_green.outbox import Outbox


def make_group(app: Flask, settings: Settings, serve: Callable[[Outbox], None]) -> click.Group:
    """The outbox's commands and the doctor, for one app. `serve` tells an outbox of that app."""

    def load() -> Outbox:
        if settings.outbox is None:
            raise click.UsageError(
                "This app has no outbox. Is AIRLOCK_EXECUTOR an Outbox? For another one, use "
                "`airlock-green outbox --outbox module:attr`."
            )
        context = click.get_current_context()
        if context.info_name == "relay":
            restart_patched(context)  # Flask has imported the app by now, too early to patch.
        serve(settings.outbox)  # `configure()` may have come after the app.
        context.with_resource(in_app(app))
        return settings.outbox

    commands = [*outbox_commands(load), doctor_command(app)]
    return click.Group("airlock", commands, help="Look after the app's effects.")
