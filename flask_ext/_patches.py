"""Every place where the extension replaces something of Flask's or Click's, and the reason.

Methods are replaced on one app, as Flask's own extensions do, and never on a class. Flask 3.2
changes their arguments, so those are passed on unread.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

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
