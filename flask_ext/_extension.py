"""The extension object."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar
from wsgiref.types import WSGIApplication

import click
from flask import Flask

from airlock_green import UsageError
from airlock_green._core import no_scope_advice
from airlock_green._flask_sqlalchemy import is_extension

from ._app_state import HOST, AppHost
from ._carried_values import OF_G, Carrier
from ._cli import make_group
from ._commands import cover_commands
from ._compat import current_app, unproxied
from ._config import apply_outbox_keys, as_outbox, names_an_executor, read_settings
from ._outbox import answer_500_if_unstored, relay_in_each_worker, serve
from ._requests import Requests, Rule
from ._units import Unit

if TYPE_CHECKING:
    from airlock_green.outbox import Outbox

R = TypeVar("R", bound=Rule)


class Airlock:
    """Holds what a request enqueues, and runs it only if the request's work succeeds.

    Each request gets a scope. Without a database, the scope's effects run if the request raises
    nothing and answers with a status below 400. With `db` or `session`, an effect that is enqueued
    after a write runs only if that write is committed.

    Args:
        app: The app to set up at once. An app factory calls :meth:`init_app` instead.
        db: The app's Flask-SQLAlchemy or Flask-SQLAlchemy-Lite object. It stands for
            ``session=db.session, commit=False``, so the app goes on committing by itself.
        outbox: True to store effects in a table of `db`, or an
            :class:`~airlock_green.outbox.Outbox` of your own. Stored effects survive a crash, and
            a relay in each web process delivers them. The config keys ``AIRLOCK_EXECUTOR`` and
            ``AIRLOCK_RELAY`` override both choices. While ``app.testing`` is true, nothing is
            stored and effects run at the end of the request.
        session: In place of `db`: a scoped session, or a function that returns the session of the
            current request.
        commit: Whether the extension commits the session when a request succeeds, before the
            response is sent. The default is True with `session`, and False with `db`.

    Raises:
        TypeError: If both `db` and `session` are given, if ``outbox=True`` comes without `db`, or
            if an argument is of the wrong kind.

    Example:
        >>> from flask import Flask
        >>> from flask_sqlalchemy import SQLAlchemy
        >>> from airlock_green import enqueue
        >>> from flask_ext import Airlock
        >>> app = Flask("shop")
        >>> app.config.update(SQLALCHEMY_DATABASE_URI="sqlite://", TESTING=True)
        >>> db = SQLAlchemy(app)
        >>> airlock = Airlock(app, db=db, outbox=True)
        >>> @airlock.outbox.task
        ... def ship(order):
        ...     print("Shipping order", order)
        >>> @app.post("/orders/<int:order>")
        ... def checkout(order):
        ...     enqueue(ship, order)
        ...     return "Thank you"
        >>> response = app.test_client().post("/orders/7")
        Shipping order 7
    """

    def __init__(
        self,
        app: Flask | None = None,
        *,
        db: Any = None,
        outbox: bool | Outbox = False,
        session: Any = None,
        commit: bool | None = None,
    ) -> None:
        if db is not None:
            if session is not None:
                raise TypeError("Give Airlock db= or session=, not both: db= brings db.session.")
            session = _session_source_of(db)
        if commit is None:
            commit = db is None
        _check_session(session, commit)
        self._session, self._commit = session, commit
        # With `| None`, a type checker would refuse every `@airlock.outbox.task`.
        #: The outbox that ``outbox=`` made or gave. It is None without that argument.
        self.outbox: Outbox | Any = _outbox_from(outbox, db)
        self._rules: list[Rule] = []
        self._carriers: dict[str, Carrier] = {}
        self._app_count = 0
        self._only_app: Flask | None = None
        if app is not None:
            self.init_app(app)

    def init_app(self, app: Flask) -> None:
        """Set the extension up on an app. Call it once the app's config is loaded.

        It reads the ``AIRLOCK_*`` config keys, wraps ``app.wsgi_app``, adds the ``flask airlock``
        commands, and gives ``flask shell`` this object under the name ``airlock``.

        Args:
            app: The app. One extension object can serve several.

        Raises:
            ValueError: If an ``AIRLOCK_*`` key is unknown or has a bad value.
            RuntimeError: If the app has the extension already.
        """
        if "airlock" in app.extensions:
            raise RuntimeError(
                f"Airlock is set up on {app.name!r} already. Was init_app() called twice?"
            )
        settings = read_settings(app.config, self._session, self.outbox)
        apply_outbox_keys(settings)
        host = AppHost(app, settings, self._carriers, self._commit)
        if self.outbox is not None and not names_an_executor(app.config):
            from ._test_mode import adapt_to_tests  # It needs the SQLAlchemy extra.

            adapt_to_tests(host, self.outbox)
        if settings.leaks is not None:
            from airlock_green._leaks.finder import guard

            host.scope_factory.watchers += (guard(host, refuses=settings.leaks == "raise"),)
        wsgi_app: WSGIApplication = Requests(host, self._rules).wsgi_app
        if settings.outbox is not None:
            serve(settings.outbox, host)
            wsgi_app = answer_500_if_unstored(app, wsgi_app)
            if settings.relay is not None:
                any_server = self.outbox is not None
                relay_in_each_worker(app, settings.outbox, settings.relay, any_server=any_server)
        vars(app)["wsgi_app"] = wsgi_app
        cover_commands(app)
        app.cli.add_command(make_group(app, settings))
        # First, so that a name of the app's own wins.
        app.shell_context_processors.insert(0, lambda: {"airlock": self})
        app.extensions.update({"airlock": settings, HOST: host})
        self._app_count += 1
        self._only_app = app if self._app_count == 1 else None

    def should_flush(self, rule: R) -> R:
        """Register the function that decides whether a request has succeeded.

        It takes the place of the default rule, which is "no exception, and a status below 400".
        A request with an unhandled exception has failed, and the function is not asked about it.

        Args:
            rule: Takes the response, and returns True if the request's effects are to run. A later
                rule replaces an earlier one.

        Returns:
            The function, so that this method works as a decorator.

        Example:
            >>> from flask_ext import Airlock
            >>> airlock = Airlock()
            >>> @airlock.should_flush
            ... def unless_the_server_failed(response):
            ...     return response.status_code < 500
        """
        self._rules[:] = [rule]
        return rule

    def unit(self, app: Flask | None = None) -> Unit:
        """Treat a block or a function like a request, in a script, a worker or a shell.

        The work gets an app context and a scope with the app's settings. Its effects run when it
        ends without an exception, even if it is inside a request that fails later.

        Args:
            app: The app. The default is the current app, or else the only one that was set up.

        Returns:
            A context manager that gives the scope. It also works as a decorator.

        Raises:
            TypeError: If `app` is no app, as when ``@airlock.unit`` lacks its parentheses.
            UsageError: On entering the block, if the app cannot be found or is not set up.

        Example:
            >>> from flask import Flask
            >>> from airlock_green import enqueue
            >>> from flask_ext import Airlock
            >>> airlock = Airlock(Flask("shop"))
            >>> with airlock.unit():
            ...     enqueue(print, "Then the effect")
            ...     print("First the work")
            First the work
            Then the effect
        """
        if app is not None and not isinstance(app, Flask):
            raise TypeError(f"unit() takes an app, not {app!r}. Decorate with @airlock.unit().")
        if app is not None and not issubclass(type(app), Flask):  # It is the `current_app` proxy.
            app = unproxied(app)
        return Unit(partial(self._host_of, app))

    def carry(
        self,
        name: str,
        save: Callable[[], Any],
        restore: Callable[[Any], AbstractContextManager[Any]],
    ) -> None:
        """Carry a value, such as the locale or the tenant, from each ``enqueue`` to its effect.

        Args:
            name: The name that outbox rows store the value under. It cannot start with ``g.``.
                Using a name again replaces its functions.
            save: Is called at the ``enqueue`` line, and returns plain data.
            restore: Takes that data, and returns a context manager that the effect runs in.

        Raises:
            ValueError: If the name is empty or starts with ``g.``.
            TypeError: If `save` or `restore` is not callable.

        Example:
            >>> from flask_babel import force_locale, get_locale
            >>> from flask_ext import Airlock
            >>> airlock = Airlock()
            >>> airlock.carry("locale", save=lambda: str(get_locale()), restore=force_locale)
        """
        if not (isinstance(name, str) and name) or name.startswith(OF_G):
            raise ValueError(f"A carrier needs a name that does not start with {OF_G!r}: {name!r}")
        if not (callable(save) and callable(restore)):
            raise TypeError(f"The carrier {name!r} needs two functions, save() and restore(value)")
        self._carriers[name] = Carrier(save, restore)  # A factory may register it for each app.

    def _host_of(self, app: Flask | None) -> AppHost:
        app = app or current_app() or self._only_app
        if app is None:
            raise UsageError(
                "airlock.unit() finds no app: there is no app context, and init_app() was called "
                f"for {self._app_count} apps. Is the app made by now? If there are several, pass "
                "one."
            )
        if HOST not in app.extensions:
            raise UsageError(f"Airlock is not set up on {app.name!r}. Was init_app() called?")
        host: AppHost = app.extensions[HOST]
        return host


def _session_source_of(db: Any) -> Any:
    """What ``session=`` would be for a Flask-SQLAlchemy object of either kind."""
    if not is_extension(db):
        raise TypeError(
            f"db must be a Flask-SQLAlchemy or Flask-SQLAlchemy-Lite object, not a "
            f"{type(db).__name__}. A session goes in session=."
        )
    from airlock_green.db._commits.session_source import SessionOfExtension

    return SessionOfExtension(db)


def _check_session(source: Any, commit: object) -> None:
    if not isinstance(commit, bool):
        raise TypeError(f"commit must be True or False, not {commit!r}")
    if source is None:
        if not commit:
            raise TypeError("commit=False needs the session to follow: pass session=db.session")
        return
    import airlock_green.db  # noqa: F401 - It names the extra, if that is missing.

    # isort: split
    from sqlalchemy.orm import sessionmaker

    # One Session would be shared by all requests; a sessionmaker's would be seen by no view.
    if isinstance(source, sessionmaker) or not callable(source):
        raise TypeError(
            f"session must give each request its own Session, and the same one that its view "
            f"uses: pass db.session, a scoped_session or a function, not a {type(source).__name__}"
        )


def _outbox_from(argument: object, db: Any) -> Outbox | None:
    if argument is False or argument is None:
        return None
    if argument is True:
        if db is None:
            raise TypeError(
                "outbox=True needs the database: Airlock(db=db, outbox=True). Without "
                "Flask-SQLAlchemy, pass outbox=Outbox(engine)."
            )
        from airlock_green.outbox import Outbox

        new_outbox = Outbox(db)
        new_outbox.declare_tables()
        return new_outbox
    outbox = as_outbox(argument)
    if outbox is None:
        raise TypeError(f"outbox must be True, False or an Outbox, not a {type(argument).__name__}")
    return outbox


def _advise_a_unit() -> str:
    app = current_app()
    if app is None or HOST not in app.extensions:
        return ""
    command = click.get_current_context(silent=True)
    if command is not None and command.info_name == "shell":
        return (
            "In `flask shell`, type `with airlock.unit():` and then the call inside that block. "
            "The name `airlock` is defined there already."
        )
    return "Outside a request, put the work in `with airlock.unit():` or `@airlock.unit()`."


no_scope_advice.append(_advise_a_unit)
