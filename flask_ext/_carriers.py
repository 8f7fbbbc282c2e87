"""What travels from the ``enqueue`` line to the effect: carried values, a link and a trace."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack
from typing import Any, NamedTuple
from wsgiref.types import WSGIEnvironment

from flask import Flask, g
from werkzeug.exceptions import HTTPException
from werkzeug.wsgi import get_host

from airlock_green import UsageError

from ._flask import app_context

#: What the names of `AIRLOCK_CARRY` start with, among those of the carriers.
OF_G = "g."


class Carrier(NamedTuple):
    save: Callable[[], Any]
    restore: Callable[[Any], AbstractContextManager[Any]]


def enter(stack: ExitStack, context: AbstractContextManager[Any]) -> None:
    """Enter a context manager of the app's, which sees a failure but cannot swallow it."""
    context.__enter__()
    stack.push(lambda *exc_info: context.__exit__(*exc_info) and None)


class Carriers:
    def __init__(self, app: Flask, names: tuple[str, ...], carriers: Mapping[str, Carrier]) -> None:
        self._app = app
        self._names = names
        #: The extension's own mapping, which may still grow.
        self._carriers = carriers

    def __bool__(self) -> bool:
        return bool(self._names or self._carriers)

    def save(self) -> dict[str, Any]:
        values = {OF_G + name: g.get(name) for name in self._names if name in g}
        return values | {name: carrier.save() for name, carrier in self._carriers.items()}

    def hints(self, link: str | None) -> dict[str, Any]:
        """What an effect can do without, so that it needs no newer format of outbox row."""
        hints: dict[str, Any] = {"app": self._app.name}
        if link is not None:
            hints["link"] = link
        if trace := _save_trace():
            hints["trace"] = trace
        return hints

    def link_of(self, environ: WSGIEnvironment) -> str | None:
        if self._app.config["SERVER_NAME"] is not None:
            return None
        try:
            host = get_host(environ, self._app.config.get("TRUSTED_HOSTS"))
        except HTTPException:
            return None
        root = environ.get("SCRIPT_NAME", "").encode("latin1", "replace").decode(errors="replace")
        return f"{environ['wsgi.url_scheme']}://{host}{root.rstrip('/')}" if host else None

    def restore(
        self, stack: ExitStack, values: Mapping[str, Any], hints: Mapping[str, Any]
    ) -> None:
        """In an app context that was pushed for this."""
        if (link := hints.get("link")) and (context := app_context()).url_adapter is None:
            scheme, _, rest = link.partition("://")
            host, _, root = rest.partition("/")
            context.url_adapter = self._app.url_map.bind(host, f"/{root}", url_scheme=scheme)
        if trace := hints.get("trace"):
            _restore_trace(stack, trace)
        for name, value in values.items():
            if name in self._carriers:
                enter(stack, self._carriers[name].restore(value))
            elif name.startswith(OF_G):
                setattr(g, name.removeprefix(OF_G), value)
            else:
                raise UsageError(
                    f"The effect carries {name!r}, and the app {self._app.name!r} has no carrier "
                    f"of that name. Is airlock.carry() called in this process too?"
                )


def _save_trace() -> dict[str, str]:
    """The W3C headers alone. Baggage could hold secrets."""
    headers: dict[str, str] = {}
    if "opentelemetry.trace" in sys.modules:
        from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

        TraceContextTextMapPropagator().inject(headers)
    return headers


def _restore_trace(stack: ExitStack, headers: Mapping[str, str]) -> None:
    if "opentelemetry.trace" in sys.modules:
        from opentelemetry import context
        from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

        token = context.attach(TraceContextTextMapPropagator().extract(headers))
        stack.callback(context.detach, token)
