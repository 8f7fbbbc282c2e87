"""Every place where the extension replaces something of Flask's or Click's, and the reason.

Methods are replaced on one app, as Flask's own extensions do, and not on a class. The one
exception is `wrap_own_group_commands`. Flask 3.2 changes the methods' arguments, so those are
passed on unread.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any

import click
import flask.cli
from flask import Flask

#: Is called in the place of a method, with that method and then its arguments.
Wrapper = Callable[..., Any]


def _wrap(app: Flask, name: str, wrapper: Wrapper) -> None:
    vars(app)[name] = partial(wrapper, getattr(app, name))


def wrap_request(app: Flask, wrapper: Wrapper) -> None:
    """Wrap the hooks and the view together.

    No signal or ``after_request`` function sees the final response while a failed commit can still
    become the app's own 500.
    """
    _wrap(app, "full_dispatch_request", wrapper)


def wrap_view(app: Flask, wrapper: Wrapper) -> None:
    """Wrap the view alone. Flask has no signal for its start or its end."""
    if "dispatch_request" in vars(app):
        _wrap(app, "dispatch_request", wrapper)
        return

    def dispatch_request(*args: Any) -> Any:
        # Tools such as the leak finder patch the class later, so it is looked up at each call.
        return wrapper(type(app).dispatch_request, app, *args)

    vars(app)["dispatch_request"] = dispatch_request


def wrap_500(app: Flask, wrapper: Wrapper) -> None:
    """Wrap the answer to an unhandled exception.

    ``request_finished`` would show that response only if no ``after_request`` function fails.
    """
    _wrap(app, "handle_exception", wrapper)


def wrap_error_handlers(app: Flask, wrapper: Wrapper) -> None:
    """Wrap the app's error handlers. Flask sends no signal for an exception that one answers.

    Call this before each request, so that the wrapper stays outermost. Flask-RESTX wraps the same
    method, and answers without passing errors on.
    """
    if getattr(app.handle_user_exception, "func", None) != wrapper:
        _wrap(app, "handle_user_exception", wrapper)


def wrap_each_function(app: Flask, wrapper: Wrapper) -> None:
    """Wrap ``ensure_sync``, which sees each of the app's functions just before Flask calls it.

    There is no other hook between two ``before_request`` functions, or around a teardown function.
    """
    _wrap(app, "ensure_sync", wrapper)


def wrap_commands(app: Flask, wrapper: Wrapper) -> None:
    """Wrap ``invoke`` of the app's commands, and of those that it or its blueprints get later.

    Click has no hook around a command. The extension's own commands are left alone.
    """

    def wrap(command: click.Command) -> click.Command:
        # Apps from one factory share their blueprints' commands, which must be wrapped only once.
        if getattr(command.invoke, "func", None) is not wrapper and command.name != "airlock":
            vars(command)["invoke"] = partial(wrapper, command.invoke)
            for inner in vars(command).get("commands", {}).values():
                wrap(inner)
        return command

    add, get = app.cli.add_command, app.cli.get_command

    def add_command(cmd: click.Command, name: str | None = None) -> None:
        add(wrap(cmd), name)

    def get_command(ctx: click.Context, cmd_name: str) -> click.Command | None:
        command = get(ctx, cmd_name)
        return None if command is None else wrap(command)

    for command in app.cli.commands.values():
        wrap(command)
    vars(app.cli).update(add_command=add_command, get_command=get_command)


@cache  # Once for the process.
def wrap_own_group_commands(wrapper: Wrapper) -> None:
    """Wrap ``click.Context.invoke``, for the commands of an app's own ``FlaskGroup`` alone.

    The app does not know that group, and is often made only after the command has started. What
    is left to wrap is the call of the command's function, which Flask makes in the app's context.
    """
    plain_invoke: Callable[..., Any] = click.Context.invoke

    @wraps(plain_invoke)
    def invoke(ctx: click.Context, /, *args: Any, **kwargs: Any) -> Any:
        call = partial(plain_invoke, ctx, *args, **kwargs)
        return wrapper(call, ctx) if _is_of_own_group(ctx) else call()

    click.Context.invoke = invoke  # type: ignore[method-assign]


def _is_of_own_group(ctx: click.Context | None) -> bool:
    while ctx is not None and not isinstance(ctx.command, flask.cli.FlaskGroup):
        ctx = ctx.parent
    if ctx is None or ctx.command is flask.cli.cli:
        return False
    # Flask's `run` and `shell`, like the relay, go on until stopped, so effects would never run.
    return ctx.invoked_subcommand not in ("run", "shell", "airlock")
