"""The extension object."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar
from wsgiref.types import WSGIApplication

from flask import Flask

from airlock_green import UsageError
from airlock_green._core import no_scope_advice

from ._carriers import OF_G, Carrier
from ._cli import make_group
from ._config import check_session, read_settings
from ._fallback import cover_commands
from ._flask import current_app, unproxied
from ._host import HOST, AppHost
from ._outbox import answer_500_if_unstored, relay_in_each_worker, serve
from ._requests import Requests, Rule
from ._units import Unit

R = TypeVar("R", bound=Rule)


class Airlock:
    """Runs each request in a scope whose effects go out only if the request succeeds.

    `session` is a scoped session such as ``db.session``, or a function that returns the current
    session. With it, each request is also a transaction, committed before the response. With
    ``commit=False`` the app commits by itself, and effects share the fate of earlier writes.
    """

    def __init__(
        self, app: Flask | None = None, *, session: Any = None, commit: bool = True
    ) -> None:
        check_session(session, commit)
        self._session, self._commit = session, commit
        self._rules: list[Rule] = []
        self._carriers: dict[str, Carrier] = {}
        #: How many apps it serves, and the app if that is one.
        self._count = 0
        self._only: Flask | None = None
        if app is not None:
            self.init_app(app)

    def init_app(self, app: Flask) -> None:
        """Read the app's ``AIRLOCK_*`` config, and wrap its ``wsgi_app``."""
        if "airlock" in app.extensions:
            raise RuntimeError(
                f"Airlock is set up on {app.name!r} already. Was init_app() called twice?"
            )
        settings = replace(read_settings(app.config), session=self._session)
        host = AppHost(app, settings, self._carriers, self._commit)
        if settings.leaks is not None:
            from airlock_green._leaks.finder import guard

            host.scope_factory.watchers += (guard(host, refuses=settings.leaks == "raise"),)
        wsgi_app: WSGIApplication = Requests(host, self._rules).wsgi_app
        if (outbox := settings.outbox) is not None:
            serve(outbox, host)
            wsgi_app = answer_500_if_unstored(app, wsgi_app)
            if settings.relay is not None:
                relay_in_each_worker(app, outbox, settings.relay)
        vars(app)["wsgi_app"] = wsgi_app
        cover_commands(app)
        app.cli.add_command(make_group(app, settings))
        app.extensions.update({"airlock": settings, HOST: host})
        self._count += 1
        self._only = app if self._count == 1 else None

    def should_flush(self, rule: R) -> R:
        """Decide with ``rule(response)``, in place of "no error, and a status below 400".

        A request with an unhandled exception is discarded without asking.
        """
        self._rules[:] = [rule]
        return rule

    def unit(self, app: Flask | None = None) -> Unit:
        """A boundary like a request, for a ``with`` block or as a decorator.

        It flushes unless its block raises, and at once even inside a request. Without `app` it
        takes the current one, else the only one that was initialised.
        """
        if app is not None and not isinstance(app, Flask):
            raise TypeError(f"unit() takes an app, not {app!r}. Decorate with @airlock.unit().")
        if app is not None and not issubclass(type(app), Flask):  # `current_app`
            app = unproxied(app)
        return Unit(partial(self._host_of, app))

    def carry(
        self,
        name: str,
        save: Callable[[], Any],
        restore: Callable[[Any], AbstractContextManager[Any]],
    ) -> None:
        """Carry a value from each ``enqueue`` line to its effect.

        `save` returns plain data, and ``restore(value)`` is a context manager around the effect.
        """
        if not (isinstance(name, str) and name) or name.startswith(OF_G):
            raise ValueError(f"A carrier needs a name that does not start with {OF_G!r}: {name!r}")
        if not (callable(save) and callable(restore)):
            raise TypeError(f"The carrier {name!r} needs two functions, save() and restore(value)")
        self._carriers[name] = Carrier(save, restore)  # A factory may register it for each app.

    def _host_of(self, app: Flask | None) -> AppHost:
        if (app := app or current_app() or self._only) is None:
            raise UsageError(
                "airlock.unit() finds no app: there is no app context, and init_app() was called "
                f"for {self._count} apps. Is the app made by now? If there are several, pass one."
            )
        if HOST not in app.extensions:
            raise UsageError(f"Airlock is not set up on {app.name!r}. Was init_app() called?")
        host: AppHost = app.extensions[HOST]
        return host


def _advise_a_unit() -> str:
    app = current_app()
    if app is None or HOST not in app.extensions:
        return ""
    return "Outside a request, put the work in `with airlock.unit():` or `@airlock.unit()`."


no_scope_advice.append(_advise_a_unit)
