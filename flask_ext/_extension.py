"""The extension object."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, overload
from weakref import WeakSet
from wsgiref.types import WSGIApplication

import click
from flask import Flask

from airlock_green import UsageError
from airlock_green._core import no_scope_advice
from airlock_green._effect_functions import EffectBody
from airlock_green._flask_sqlalchemy import is_extension

from ._app_state import HOST, AppHost
from ._carried_values import OF_G, Carrier
from ._cli import make_group
from ._commands import cover_commands
from ._compat import current_app, real_app
from ._config import apply_outbox_keys, as_outbox, names_an_executor, read_settings
from ._outbox import answer_500_if_unstored, relay_in_each_worker
from ._requests import Requests, Rule
from ._sends import make_effect_function
from ._units import Unit

if TYPE_CHECKING:
    from airlock_green.outbox import Outbox

P = ParamSpec("P")
R = TypeVar("R", bound=Rule)

_WITHOUT_DB = """\
    from airlock_green.outbox import Outbox

    outbox = Outbox(engine)  # Your SQLAlchemy Engine, such as db.get_engine().
    outbox.create_table()
    airlock = Airlock(app, session=lambda: db.session, commit=False, outbox=outbox)
"""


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
        #: Each of these functions is a task of each of these outboxes, whichever came first.
        self._effect_bodies: list[EffectBody] = []
        self._outboxes: WeakSet[Outbox] = WeakSet([] if self.outbox is None else [self.outbox])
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
        app = real_app(app)
        if "airlock" in app.extensions:
            raise RuntimeError(
                f"Airlock is set up on {app.name!r} already. Was init_app() called twice?"
            )
        settings = read_settings(app.config, self._session, self.outbox)
        host = AppHost(app, settings, self._carriers, self._commit)
        if settings.outbox is not None:
            apply_outbox_keys(settings.outbox, settings, app, host)
        if self.outbox is not None and not names_an_executor(app.config):
            from ._test_mode import adapt_to_tests  # It needs the SQLAlchemy extra.

            adapt_to_tests(host, self.outbox)
        if settings.leaks is not None:
            from airlock_green._leaks.finder import guard

            host.scope_factory.watchers += (guard(host, refuses=settings.leaks == "raise"),)
        wsgi_app: WSGIApplication = Requests(host, self._rules).wsgi_app
        if settings.outbox is not None:
            self._serve(settings.outbox, host)
            wsgi_app = answer_500_if_unstored(app, wsgi_app)
            if settings.relay is not None:
                any_server = self.outbox is not None
                relay_in_each_worker(app, settings.outbox, settings.relay, any_server=any_server)
        vars(app)["wsgi_app"] = wsgi_app
        cover_commands(app)
        app.cli.add_command(make_group(app, settings, partial(self._serve, host=host)))
        # First, so that a name of the app's own wins.
        app.shell_context_processors.insert(0, lambda: {"airlock": self})
        app.extensions.update({"airlock": settings, HOST: host})
        self._app_count += 1
        self._only_app = app if self._app_count == 1 else None

    @overload
    def effect(self, function: Callable[P, object], /) -> Callable[P, Any]: ...
    @overload
    def effect(
        self,
        /,
        *,
        name: str | None = None,
        max_attempts: int = 200,
        timeout: float | None = None,
        concurrency: int | None = None,
        backoff: float | None = None,
        max_backoff: float | None = None,
    ) -> Callable[[Callable[P, object]], Callable[P, Any]]: ...
    def effect(self, function: Any = None, /, name: str | None = None, **options: Any) -> Any:
        """Make each call of a function wait for the commit, and have it stored and retried.

        **The function must raise when it fails.** If it catches its errors and returns something
        like ``(False, why)``, the call counts as a success and is not tried again.

        In a request, a unit or a scope, a call is an effect. In a thread, a queue's task, a command
        or a script, it is stored in the outbox before it returns, and follows no commit. Either way
        it returns None, and a relay runs the function's body.

        The call is made at once, and returns its result, in ``with allow_direct():``. So is a call
        outside a scope, if the app has no outbox or ``app.testing`` is true.

        Args:
            function: A plain function. You may decorate it before any app exists.
            name: The name that stored calls hold. By default it is the function's import path.
            **options: ``max_attempts``, ``timeout``, ``concurrency``, ``backoff`` and
                ``max_backoff``, as for :meth:`Outbox.task <airlock_green.outbox.Outbox.task>`.
                ``max_attempts`` is 200 by default, which takes about a day.

        Returns:
            A function with the same name and parameters.

        Raises:
            TypeError: For a coroutine function, a generator function, or an unknown option.
            UsageError: If the outbox has another task of that name.

        Example:
            >>> from flask import Flask
            >>> from flask_ext import Airlock
            >>> app = Flask("shop")
            >>> airlock = Airlock(app)
            >>> @airlock.effect
            ... def send_sms(number, text):
            ...     print("To", number, "-", text)
            >>> @app.post("/codes")
            ... def new_code():
            ...     send_sms("555-0100", "Your code is 1234")
            ...     print("The view goes on")
            ...     return "Look at your phone"
            >>> response = app.test_client().post("/codes")
            The view goes on
            To 555-0100 - Your code is 1234
        """
        if function is None:
            return partial(self.effect, name=name, **options)
        if isinstance(function, staticmethod):
            return staticmethod(self.effect(function.__func__, name, **options))  # type: ignore[call-overload]
        body = make_effect_function(function, name, options, self._app_of_unscoped_call)
        for outbox in self._outboxes:
            outbox.task(body.decorated, name)
        self._effect_bodies.append(body)
        return body.decorated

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
        return Unit(partial(self._host_of, app and real_app(app)))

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

    def _serve(self, outbox: Outbox, host: AppHost) -> None:
        """Let the outbox's relays run an app's effects in that app."""
        outbox._add_host_(host)
        self._outboxes.add(outbox)
        for body in self._effect_bodies:
            outbox.task(body.decorated, body.task_name)

    def _app_here(self, who: str, advice: str) -> Flask:
        app = current_app() or self._only_app
        if app is None:
            raise UsageError(
                f"{who} finds no app: there is no app context, and init_app() was called for "
                f"{self._app_count} apps. Is the app made by now? If there are several, {advice}."
            )
        return app

    def _app_of_unscoped_call(self, function_name: str) -> Flask | None:
        if not self._outboxes:
            return None
        return self._app_here(f"{function_name}()", "call it in `with app.app_context():`")

    def _host_of(self, app: Flask | None) -> AppHost:
        app = app or self._app_here("airlock.unit()", "pass one")
        if HOST not in app.extensions:
            raise UsageError(f"Airlock is not set up on {app.name!r}. Was init_app() called?")
        host: AppHost = app.extensions[HOST]
        return host


def _session_source_of(db: Any) -> Any:
    """What ``session=`` would be for a Flask-SQLAlchemy object of either kind."""
    if not is_extension(db):
        raise TypeError(
            f"db must be a Flask-SQLAlchemy or Flask-SQLAlchemy-Lite object, not a "
            f"{type(db).__name__}. A session goes in session=. For any other extension, write "
            f"this once the app's config is loaded:\n\n{_WITHOUT_DB}"
        )
    from airlock_green.db._commits import SessionOfExtension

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
