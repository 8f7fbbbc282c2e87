"""Fallback scopes for an app's commands, and for its teardown and close functions."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import click
from flask import Flask
from flask.cli import ScriptInfo

from airlock_green import Intent, NoScopeError, Scope
from airlock_green._core import FallbackScope, Surroundings, Watcher, WorkKind
from airlock_green._process import OwnerProcess

from ._app_state import HOST, AppHost, ContextCapture
from ._compat import current_app
from ._patches import wrap_commands, wrap_own_group_commands

_IN_A_COMMAND = "airlock_green.in_a_command"


def call_with_fallback(capture: ContextCapture, call: Callable[..., Any], *args: Any) -> Any:
    """Call a teardown or a close function, so that it can enqueue although it has no scope."""
    here = Surroundings()
    if here.in_finalizer:
        return call(*args)
    # An effect's teardown counts among the generations of that effect.
    effect = None if here.fallback is None else here.fallback.effect
    with FallbackScope(capture.host.scope_factory, (capture,), WorkKind.CLEAN_UP, effect):
        return call(*args)


def cover_commands(app: Flask) -> None:
    """Let the app's commands enqueue, and those of a ``FlaskGroup`` that makes the app."""
    wrap_commands(app, _run_app_command)
    wrap_own_group_commands(_run_own_group_command)


def _run_app_command(invoke: Callable[[click.Context], Any], ctx: click.Context) -> Any:
    info = ctx.find_object(ScriptInfo)  # Several apps may share the command.
    app = current_app() if info is None else info.load_app()
    return _run_command(ctx, app, partial(invoke, ctx))


def _run_own_group_command(call: Callable[[], Any], ctx: click.Context) -> Any:
    """Such a command may be meant to work without the app, so this does not load it."""
    return _run_command(ctx, current_app(), call)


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
    watchers = _ThisProcess(), ContextCapture(host)
    fallback = FallbackScope(host.scope_factory, watchers, WorkKind.COMMAND)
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
        if host.commits and fallback.scope.intents:
            host.begin(fallback.scope).commit()
    if successful_exit is not None:
        raise successful_exit
    return result


class _ThisProcess(Watcher):
    """A command that starts a worker forks, and the child never comes to the command's end."""

    def __init__(self) -> None:
        self._owner = OwnerProcess()

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
        if not self._owner.is_current:
            raise NoScopeError(
                f"Cannot enqueue {intent.name} outside a scope, in a process that a command has "
                f"forked. Put the work in `with airlock.unit():` or `@airlock.unit()`."
            )
