"""An outbox as the app's executor: failing a request cleanly, and a relay in each worker."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import click
from flask import Flask, request_started
from flask.cli import run_command
from flask.helpers import get_debug_flag
from werkzeug.exceptions import InternalServerError
from werkzeug.serving import is_running_from_reloader

from airlock_green import UsageError
from airlock_green._greenlets import gunicorn
from airlock_green._greenlets.threads import call_later_in_thread
from airlock_green._process import OwnerProcess
from airlock_green._reporting import log
from airlock_green.wsgi._exchange import ends_an_upgrade

from ._app_state import HOST
from ._compat import in_app

if TYPE_CHECKING:
    from airlock_green.outbox import Outbox


class _HeldStatus:
    def __init__(self, start_response: Callable[..., Any]) -> None:
        self._start_response = start_response
        self._held: tuple[Any, ...] = ()
        self.is_released = False

    def hold(self, *args: Any) -> Any:
        if self.is_released:
            return self._start_response(*args)
        self._held = args
        return self._write

    def release(self) -> None:
        if not self.is_released:
            self.is_released = True
            if self._held:
                self._server_write = self._start_response(*self._held)

    def _write(self, data: bytes) -> Any:
        self.release()
        return self._server_write(data)


def answer_500_if_unstored(app: Flask, inner: WSGIApplication) -> WSGIApplication:
    """Hold the status back until the flush, which comes after Flask has chosen it."""

    def wsgi_app(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        status = _HeldStatus(start_response)
        try:
            body = inner(environ, status.hold)
        except Exception as error:
            if ends_an_upgrade(environ, error):
                raise
            propagate = app.config["PROPAGATE_EXCEPTIONS"]
            if status.is_released or (app.testing or app.debug if propagate is None else propagate):
                raise
            app.logger.exception("Exception on %r after its response", environ.get("PATH_INFO"))
            return InternalServerError()(environ, start_response)
        status.release()
        return body

    return wsgi_app


def relay_in_each_worker(
    app: Flask, outbox: Outbox, options: Mapping[str, Any], *, any_server: bool = False
) -> None:
    """Start a relay in each process that serves `app`: never in a master, nor in a command.

    With `any_server` it runs in a thread where there is no gevent hub, and not under `app.testing`.
    """
    tried_in: OwnerProcess | None = None

    def embed() -> None:
        if not (any_server and app.testing):
            with in_app(app):
                outbox._relays_.embed(options, may_use_thread=any_server, user=app)

    def start(*_: object, **__: object) -> None:
        nonlocal tried_in
        if (tried_in and tried_in.is_current) or (any_server and app.testing):
            return
        tried_in = OwnerProcess()
        try:
            embed()
        except UsageError as error:
            log(app.extensions[HOST], logging.WARNING, "AIRLOCK_RELAY is not in use. %s", error)

    def start_if_ready() -> None:
        with suppress(UsageError):  # The app may still be loading. Its first request tries again.
            embed()

    # The signal holds it weakly, so that an app which is no longer used can be freed.
    app.extensions["airlock.start_relay"] = start
    request_started.connect(start, app)
    # A backlog should not wait for the first request, where the server can be recognised.
    gunicorn.call_in_each_worker(start, even_without_hub=any_server)
    if any_server and _is_flask_run():
        call_later_in_thread(1, start_if_ready)


def _is_flask_run() -> bool:
    """Whether `flask run` is loading the app in order to serve it, and not just to watch files."""
    context = click.get_current_context(silent=True)
    if context is None or context.command is not run_command:
        return False
    reloads = context.params.get("reload")
    if reloads is None:
        reloads = get_debug_flag()
    return not reloads or is_running_from_reloader()
