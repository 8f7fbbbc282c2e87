"""Fallback scopes for an app's commands, and for its teardown and close functions."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial, wraps
from typing import Any

import click
import flask.cli
from flask import Flask
from flask.cli import FlaskGroup, ScriptInfo

from airlock_green import Intent, NoScopeError, Scope
from airlock_green._core import Surroundings, Watcher

from ._flask import current_app
from ._host import HOST, AppHost, ContextCapture

_IN_A_COMMAND = "airlock_green.in_a_command"
#: Commands that run until they are stopped, so that their effects would wait for ever.
_ENDLESS = ("run", "shell", "airlock")


def call_with_fallback(capture: ContextCapture, call: Callable[..., Any], *args: Any) -> Any:
    """Call a teardown or a close function, so that it can enqueue although it has no scope."""
    here = Surroundings()
    if here.in_finalizer:
        return call(*args)
    # An effect's teardown counts among the generations of that effect.
    effect = None if here.fallback is None else here.fallback.effect
    with capture.host.open_fallback("clean-up", capture, effect=effect):
        return call(*args)


def cover_commands(app: Flask) -> None:
    """Give a fallback scope to the app's commands, and to those that it gets later."""
    _cover_flask_groups()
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
    return _run_command(ctx, app, partial(invoke, ctx))


@cache  # Once for the process.
def _cover_flask_groups() -> None:
    """Give a fallback scope to the commands of an app's own ``FlaskGroup``.

    The app does not know that group, and is often made only once the command has started. What is
    left to hook is the call of the command's function, which Flask makes in the app's context.
    """
    invoke: Callable[..., Any] = click.Context.invoke

    @wraps(invoke)
    def invoke_in_scope(ctx: click.Context, /, *args: Any, **kwargs: Any) -> Any:
        call = partial(invoke, ctx, *args, **kwargs)
        return _run_command(ctx, current_app(), call) if _is_of_own_group(ctx) else call()

    click.Context.invoke = invoke_in_scope  # type: ignore[method-assign]


def _is_of_own_group(ctx: click.Context | None) -> bool:
    while ctx is not None:
        if isinstance(ctx.command, FlaskGroup):
            return ctx.command is not flask.cli.cli and ctx.invoked_subcommand not in _ENDLESS
        ctx = ctx.parent
    return False


def _run_command(ctx: click.Context, app: Flask | None, call: Callable[[], Any]) -> Any:
    host: AppHost | None = app.extensions.get(HOST) if app else None
    if host is None or ctx.meta.get(_IN_A_COMMAND):
        return call()
    ctx.meta[_IN_A_COMMAND] = True
    try:
        return _run_in_fallback(host, call)
    finally:
        ctx.meta[_IN_A_COMMAND] = False


def _run_in_fallback(host: AppHost, call: Callable[[], Any]) -> Any:
    """A command has succeeded if it returns, or if it exits with the code 0."""
    result, successful_exit = None, None
    fallback = host.open_fallback("a command", _ThisProcess(), ContextCapture(host))
    with fallback, ExitStack() as stack:
        if host.commits and current_app() is not host.app:
            stack.enter_context(host.app.app_context())  # Its session must last until the commit.
        try:
            result = call()
        except (click.exceptions.Exit, SystemExit) as error:
            exit_code = error.code if isinstance(error, SystemExit) else error.exit_code
            if exit_code:
                raise
            successful_exit = error
        if host.commits and host.sessions is not None and fallback.scope.intents:
            from airlock_green.db import Transaction

            Transaction(fallback.scope, host.sessions).commit()
    if successful_exit is not None:
        raise successful_exit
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
