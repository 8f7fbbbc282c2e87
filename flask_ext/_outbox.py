"""An outbox as the app's executor: failing a request cleanly, and a relay in each worker."""

from __future__ import annotations

import inspect
import logging
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import gevent
from flask import Flask, request_started
from werkzeug.exceptions import InternalServerError

from airlock_green import UsageError
from airlock_green.wsgi._exchange import ends_an_upgrade

from ._flask import current_app

if TYPE_CHECKING:
    from airlock_green.outbox import Outbox


def as_outbox(executor: Any) -> Outbox | None:
    module = sys.modules.get("airlock_green.outbox")  # Not imported here: it needs an extra.
    outbox: Outbox | None = executor if module and isinstance(executor, module.Outbox) else None
    return outbox


def serve(outbox: Outbox, host: Any) -> None:
    """Let the outbox's relays run the effects of an `AppHost`'s app in that app."""
    outbox._serve(host.app, host, host.sessions.get if host.sessions else None)  # noqa: SLF001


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
    """Start a relay at a process's first request, or in a gunicorn worker as soon as it runs."""
    tried_in = None

    def start(*_: object, **__: object) -> None:
        nonlocal tried_in
        if tried_in != os.getpid():
            tried_in = os.getpid()
            try:
                with nullcontext() if current_app() is app else app.app_context():
                    outbox.start_relay(**options)
            except UsageError as error:
                logging.getLogger("airlock_green").warning("AIRLOCK_RELAY is not in use. %s", error)

    def start_after_fork() -> None:
        callers = _gunicorn_callers()
        if "spawn_worker" in callers and "init_process" not in callers:
            gevent.spawn_later(1, start)

    request_started.connect(start, app, weak=False)
    # gunicorn tells an app nothing of its workers, so the stack has to. The delay lets the worker
    # patch, and the app register its tasks. Never in the master, nor in a `flask` command.
    callers = _gunicorn_callers()
    if "init_process" in callers:
        gevent.spawn_later(1, start)
    elif callers:  # --preload
        os.register_at_fork(after_in_child=start_after_fork)


def _gunicorn_callers() -> set[str]:
    names, frame = set(), inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("gunicorn."):
            names.add(frame.f_code.co_name)
        frame = frame.f_back
    return names
