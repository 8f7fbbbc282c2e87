"""Standby scopes for an app's commands, and for its teardown and close functions."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import click
from flask import Flask
from flask.cli import ScriptInfo

from airlock_green import Intent, NoScopeError, Scope
from airlock_green._core import Watcher, fallback_here, is_finalizing

from ._flask import current_app
from ._host import HOST, AppHost, ContextCapture

_IN_A_COMMAND = "airlock_green.standby"


def call_with_fallback(capture: ContextCapture, call: Callable[..., Any], *args: Any) -> Any:
    if is_finalizing():
        return call(*args)
    outer = fallback_here()  # An effect's teardown counts among the generations of that effect.
    with capture.host.open_fallback("clean-up", capture, effect=outer.effect if outer else None):
        return call(*args)


def cover_commands(app: Flask) -> None:
    """Those that the app has, and those that it or its blueprints get later."""
    add, get = app.cli.add_command, app.cli.get_command

    def add_command(cmd: click.Command, name: str | None = None) -> None:
        add(_cover(cmd), name)

    def get_command(ctx: click.Context, cmd_name: str) -> click.Command | None:
        command = get(ctx, cmd_name)
        return command and _cover(command)

    for command in app.cli.commands.values():
        _cover(command)
    vars(app.cli).update(add_command=add_command, get_command=get_command)


def _cover(command: click.Command) -> click.Command:
    # Apps from one factory share their blueprints' commands, so the app is found at each call.
    if getattr(command.invoke, "func", None) is not _invoke and command.name != "airlock":
        vars(command)["invoke"] = partial(_invoke, command.invoke)
        for inner in vars(command).get("commands", {}).values():
            _cover(inner)
    return command


def _invoke(invoke: Callable[[click.Context], Any], ctx: click.Context) -> Any:
    info = ctx.find_object(ScriptInfo)
    app = current_app() if info is None else info.load_app()
    host: AppHost | None = app.extensions.get(HOST) if app else None
    if host is None or ctx.meta.get(_IN_A_COMMAND):
        return invoke(ctx)
    ctx.meta[_IN_A_COMMAND], result, leaving = True, None, None
    fallback = host.open_fallback("a command", _ThisProcess(), ContextCapture(host))
    with fallback, ExitStack() as stack:
        if host.commits and current_app() is not app:  # Its session must last until the commit.
            stack.enter_context(host.app.app_context())
        try:
            result = invoke(ctx)
        except (click.exceptions.Exit, SystemExit) as error:
            if error.code if isinstance(error, SystemExit) else error.exit_code:
                raise
            leaving = error
        if host.commits and host.sessions is not None and fallback.scope.intents:
            from airlock_green.db import Transaction

            Transaction(fallback.scope, host.sessions).commit()
    if leaving is not None:
        raise leaving
    return result


class _ThisProcess(Watcher):
    """A command that starts a worker forks, and the child never comes to the command's end."""

    def __init__(self) -> None:
        self._pid = os.getpid()

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
        if os.getpid() != self._pid:
            raise NoScopeError(
                f"Cannot enqueue {intent.name} outside a scope, in a process that a command has "
                f"forked. Put the work in `with airlock.unit():` or `@airlock.unit()`."
            )
