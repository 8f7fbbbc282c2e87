"""What travels from the ``enqueue`` line to the effect: carried values, a link and a trace."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import lru_cache
from typing import Any, NamedTuple
from wsgiref.types import WSGIEnvironment

from flask import Flask, g
from werkzeug.exceptions import HTTPException
from werkzeug.routing import MapAdapter
from werkzeug.wsgi import get_host

from airlock_green import UsageError

from ._compat import app_context

#: What the names of `AIRLOCK_CARRY` start with, among those of the carriers.
OF_G = "g."
_NOTHING_TO_EXIT = nullcontext()


class Carrier(NamedTuple):
    save: Callable[[], Any]
    restore: Callable[[Any], AbstractContextManager[Any]]


def enter(stack: ExitStack, context: AbstractContextManager[Any]) -> None:
    """Enter a context manager of the app's, which sees a failure but cannot swallow it."""

    def leave(*exc_info: Any) -> None:
        context.__exit__(*exc_info)

    context.__enter__()
    stack.push(leave)


class Carriers:
    """Saves and restores an app's carried values: the `names` of ``g``, and those of `carriers`."""

    def __init__(self, app: Flask, names: tuple[str, ...], carriers: Mapping[str, Carrier]) -> None:
        self._app = app
        self.names = names
        #: The extension's own mapping, which may still grow.
        self.by_name = carriers
        self._bind = lru_cache(64)(self._new_adapter)

    def save(self) -> dict[str, Any]:
        values = {OF_G + name: g.get(name) for name in self.names if name in g}
        return values | {name: carrier.save() for name, carrier in self.by_name.items()}

    def hints_of(self, environ: WSGIEnvironment | None) -> dict[str, Any]:
        """What an effect can do without, so that it needs no newer format of outbox row."""
        hints = {"app": self._app.name}
        if environ is not None and (link := self._link_of(environ)):
            hints["link"] = link
        return hints

    def _link_of(self, environ: WSGIEnvironment) -> str | None:
        """The base of the request's links. SERVER_NAME wins over the host that a client sent."""
        config = self._app.config
        try:
            host = config["SERVER_NAME"] or get_host(environ, config.get("TRUSTED_HOSTS"))
        except HTTPException:
            return None
        root = environ.get("SCRIPT_NAME", "").encode("latin1", "replace").decode(errors="replace")
        return f"{environ['wsgi.url_scheme']}://{host}{root.rstrip('/')}" if host else None

    def restore(
        self, values: Mapping[str, Any], hints: Mapping[str, Any]
    ) -> AbstractContextManager[Any]:
        """In an app context that was pushed for this. Returns what is to be exited afterwards."""
        if link := hints.get("link"):
            self._restore_link(link)
        if not (values or "trace" in hints):
            return _NOTHING_TO_EXIT
        with ExitStack() as stack:
            if hints.get("trace"):
                _restore_trace(stack, hints["trace"])
            for name, value in values.items():
                self._restore_one(stack, name, value)
            return stack.pop_all()

    def _restore_link(self, link: str) -> None:
        context = app_context()
        of_the_request = self._bind(link)
        configured = context.url_adapter  # Flask makes one for each context, from SERVER_NAME.
        if configured is None:
            context.url_adapter = of_the_request
            return
        if of_the_request.url_scheme == "https":
            configured.url_scheme = "https"
        if of_the_request.script_name != "/":
            configured.script_name = of_the_request.script_name

    def _restore_one(self, stack: ExitStack, name: str, value: Any) -> None:
        if name in self.by_name:
            enter(stack, self.by_name[name].restore(value))
        elif name.startswith(OF_G):
            restore_on_g(name, value)
        else:
            raise UsageError(
                f"The effect carries {name!r}, and the app {self._app.name!r} has no carrier of "
                f"that name. Is airlock.carry() called in this process too?"
            )

    def _new_adapter(self, link: str) -> MapAdapter:
        scheme, _, rest = link.partition("://")
        host, _, root = rest.partition("/")
        return self._app.url_map.bind(host, f"/{root}", url_scheme=scheme)


def restore_on_g(name: str, value: Any) -> None:
    setattr(g, name.removeprefix(OF_G), value)


def with_trace(hints: Mapping[str, Any]) -> Mapping[str, Any]:
    """Add the W3C headers of the current trace. Its baggage could hold secrets."""
    if "opentelemetry.trace" not in sys.modules:
        return hints
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    headers: dict[str, str] = {}
    TraceContextTextMapPropagator().inject(headers)
    return {**hints, "trace": headers} if headers else hints


def _restore_trace(stack: ExitStack, headers: Mapping[str, str]) -> None:
    if "opentelemetry.trace" in sys.modules:
        from opentelemetry import context
        from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

        token = context.attach(TraceContextTextMapPropagator().extract(headers))
        stack.callback(context.detach, token)
