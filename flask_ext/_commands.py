"""Fallback scopes for an app's commands, and for its teardown and close functions."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial, wraps
from typing import Any

import click
from flask import Flask, cli

from airlock_green import Intent, NoScopeError, Scope
from airlock_green._core import FallbackScope, Surroundings, Watcher, WorkKind
from airlock_green._process import OwnerProcess

from ._app_state import HOST, AppHost, ContextCapture
from ._compat import current_app, in_app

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
    """Let the app's commands enqueue, and those that it or its blueprints get later.

    Click has no hook around a command, so each one's ``invoke`` is wrapped.
    """
    add, get = app.cli.add_command, app.cli.get_command

    def add_command(cmd: click.Command, name: str | None = None) -> None:
        add(_cover(cmd), name)

    def get_command(ctx: click.Context, cmd_name: str) -> click.Command | None:
        command = get(ctx, cmd_name)
        return None if command is None else _cover(command)

    for command in app.cli.commands.values():
        _cover(command)
    vars(app.cli).update(add_command=add_command, get_command=get_command)
    _cover_own_groups()


def _cover(command: click.Command) -> click.Command:
    # Apps from one factory share their blueprints' commands, which must be wrapped only once.
    if getattr(command.invoke, "func", None) is not _run_app_command and command.name != "airlock":
        vars(command)["invoke"] = partial(_run_app_command, command.invoke)
        for inner in vars(command).get("commands", {}).values():
            _cover(inner)
    return command


def _run_app_command(invoke: Callable[[click.Context], Any], ctx: click.Context) -> Any:
    info = ctx.find_object(cli.ScriptInfo)  # Several apps may share the command.
    app = current_app() if info is None else info.load_app()
    return _run_command(ctx, app, partial(invoke, ctx))


@cache  # Once for the process.
def _cover_own_groups() -> None:
    """Wrap ``click.Context.invoke``, for the commands of an app's own ``FlaskGroup`` alone.

    The app does not know that group, and is often made only after the command has started. What
    is left to wrap is the call of the command's function, which Flask makes in the app's context.
    Such a command may be meant to work without the app, so this does not load it.
    """
    plain_invoke: Callable[..., Any] = click.Context.invoke

    @wraps(plain_invoke)
    def invoke(ctx: click.Context, /, *args: Any, **kwargs: Any) -> Any:
        call = partial(plain_invoke, ctx, *args, **kwargs)
        return _run_command(ctx, current_app(), call) if _is_of_own_group(ctx) else call()

    click.Context.invoke = invoke  # type: ignore[method-assign]


def _is_of_own_group(ctx: click.Context | None) -> bool:
    while ctx is not None and not isinstance(ctx.command, cli.FlaskGroup):
        ctx = ctx.parent
    if ctx is None or ctx.command is cli.cli:
        return False
    # Flask's `run` and `shell`, like the relay, go on until stopped, so effects would never run.
    return ctx.invoked_subcommand not in ("run", "shell", "airlock")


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
    # Where the library commits, the command's session must last until then.
    with fallback, in_app(host.app) if host.commits else nullcontext():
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
