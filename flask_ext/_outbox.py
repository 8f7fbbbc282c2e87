"""An outbox as the app's executor: failing a request cleanly, and a relay in each worker."""

from __future__ import annotations

import functools
import inspect
import logging
import os
import sys
from collections.abc import Iterable, Mapping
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


def answer_500_if_unstored(app: Flask, inner: WSGIApplication) -> WSGIApplication:
    """Hold the status back until the flush, which comes after Flask has chosen it."""

    def wsgi_app(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        held: list[Any] = []
        released = False

        @functools.cache
        def release() -> Any:
            nonlocal released
            released = True
            return start_response(*held) if held else None

        def hold(*args: Any) -> Any:
            if released:
                return start_response(*args)
            held[:] = args
            return lambda data: release()(data)

        try:
            body = inner(environ, hold)
        except Exception as error:
            if ends_an_upgrade(environ, error):
                raise
            propagate = app.config["PROPAGATE_EXCEPTIONS"]
            if released or (app.testing or app.debug if propagate is None else propagate):
                raise
            app.logger.exception("Exception on %r after its response", environ.get("PATH_INFO"))
            return InternalServerError()(environ, start_response)
        release()
        return body

    return wsgi_app


def relay_in_each_worker(app: Flask, outbox: Outbox, options: Mapping[str, Any]) -> None:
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
