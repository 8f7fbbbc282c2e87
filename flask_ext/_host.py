"""An app as its effects find it: a context and a session of their own, and what they carry."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import TYPE_CHECKING, Any
from wsgiref.types import WSGIEnvironment

from flask import Flask, has_app_context, has_request_context

from airlock_green import Executor, Intent, Scope
from airlock_green._arguments import is_plain_call
from airlock_green._core import (
    AppScopeFactory,
    FallbackScope,
    JobContext,
    NotStarted,
    Surroundings,
    Watcher,
    call_within,
    metadata_of,
    refuse_unstarted,
)
from airlock_green._flask_sqlalchemy import engines_of, extension_of, mappers_of, session_of
from airlock_green._reporting import log, logger

from ._arguments import ArgumentReader, PassedModels
from ._carriers import Carrier, Carriers, restore_on_g, with_trace
from ._config import Settings
from ._flask import current_app, current_request, without_request

if TYPE_CHECKING:
    from sqlalchemy.engine import Engine
    from sqlalchemy.orm import Mapper, Session

    from airlock_green.db._models import ModelLoader
    from airlock_green.db._sessions import Sessions

#: Where an app keeps its `AppHost`, in ``app.extensions``.
HOST = "airlock.host"


class AppHost:
    """One app's state. It is the `Host` that the core asks for, and the outbox's `OutboxHost`."""

    def __init__(
        self, app: Flask, settings: Settings, carriers: Mapping[str, Carrier], commit: bool
    ) -> None:
        self.app = app
        self.carriers = Carriers(app, settings.carry, carriers)
        limit = {} if settings.max_intents is None else {"max_intents": settings.max_intents}
        self.scope_factory = AppScopeFactory(
            settings.policy, settings.executor, settings.on_error, app.app_context, **limit
        )
        self.sessions: Sessions | None = None
        #: Whether the library commits at the end of a request or a unit.
        self.commits = commit and settings.session is not None
        #: For code whose end the library does not commit.
        self.followers: tuple[Watcher, ...] = ()
        if settings.session is not None:  # These need the SQLAlchemy extra.
            from airlock_green.db import _commit_binding, _sessions

            self.sessions = _sessions.Sessions(settings.session, self)
            self.followers = (_commit_binding.CommitBinding(self.sessions, owes=not commit),)
        self._session_factory = getattr(settings.session, "session_factory", None)
        self._last_binds: Mapping[str | None, Engine] = {}

    @property
    def name(self) -> str:
        return self.app.name

    # Contexts and scopes.

    def is_current(self) -> bool:
        return current_app() is self.app

    def new_context(self) -> AbstractContextManager[Any]:
        return self.app.app_context()

    def own_context(self) -> AbstractContextManager[Any]:
        """An app context whose session nothing else uses."""
        if self.sessions is None:
            return self.app.app_context()
        return self.sessions.apart(self.app.app_context)

    def capture_here(self) -> ContextCapture:
        """This app's capture in the current scope, or else a new one."""
        fallback = Surroundings().fallback
        for watcher in Surroundings().watchers if fallback is None else fallback.watchers:
            if isinstance(watcher, ContextCapture) and watcher.host is self:
                return watcher
        return ContextCapture(self)

    def open_fallback(
        self, work: object, *watchers: Watcher, effect: Intent | None = None
    ) -> FallbackScope:
        """A scope for code that has none, such as a command, an effect or a teardown function."""
        return self.scope_factory.open_fallback((*watchers, *self.followers), work, effect)

    # Running effects.

    def run(self, executor: Executor, intent: Intent, context: JobContext | None) -> None:
        """Call ``executor(intent)`` inside `context`, with all that this app's effects find."""
        _EffectRun(self, executor, intent, context, logs=Exception).run()

    def deliver(self, executor: Executor, intent: Intent, context: JobContext | None) -> None:
        """Do as `run` does, for a relay, which would repeat the effect after any error at all."""
        try:
            _EffectRun(self, executor, intent, context, logs=BaseException).run()
        except NotStarted as error:
            raise error.__cause__ or error from None

    def restore_carried(self, name: str, value: Any) -> None:
        restore_on_g(name, value)

    def log(self, record: logging.LogRecord) -> None:
        """Send a record to the app's handlers, unless the library's logger has its own."""
        if not logger.disabled and (logger.handlers or not logger.propagate):
            logger.handle(record)
        elif logger.filter(record):
            self.app.logger.callHandlers(record)
            if not self.app.logger.propagate and logger.hasHandlers():
                logger.handle(record)

    # The app's databases.

    def binds(self) -> Mapping[str | None, Engine]:
        """The app's engines by bind key, with None for the default."""
        db = extension_of(self.app)
        if db is None:
            bind = getattr(self._session_factory, "kw", {}).get("bind")
            return {} if bind is None else {None: bind.engine}
        if self.is_current():  # Ask each time, since tests give an app another engine.
            self._last_binds = engines_of(db)
        elif not self._last_binds:  # Ask only once, since this runs the app's teardown functions.
            with self.own_context():
                self._last_binds = engines_of(db)
        return self._last_binds

    def engines(self) -> list[Engine]:
        with self.own_context():
            found = list(self.binds().values())
            bind = None if self.sessions is None else self.sessions.get().bind
        return found if bind is None else [*found, bind.engine]

    @property
    def has_session(self) -> bool:
        return self.sessions is not None or extension_of(self.app) is not None

    def session(self) -> Session:
        if self.sessions is not None:
            return self.sessions.get()
        return session_of(extension_of(self.app))

    def mappers(self) -> list[Mapper[Any]]:
        return mappers_of(extension_of(self.app))

    def model_loader(self) -> ModelLoader:
        from airlock_green.db._models import ModelLoader

        return ModelLoader(self.session if self.has_session else None, self.binds(), self)


class ContextCapture(Watcher):
    """Gives each intent, at its ``enqueue`` line, what its effect will need of the app.

    Args:
        host: The app.
        environ: That of the request, from which links get their base.
        values: The carried values that its work came with. They are restored around that work,
            and are passed on where there is no app context to save them from.
        hints: The hints that its work came with, such as the base of links.
    """

    sees_into_boundaries = False

    def __init__(
        self,
        host: AppHost,
        environ: WSGIEnvironment | None = None,
        values: Mapping[str, Any] | None = None,
        hints: Mapping[str, Any] | None = None,
    ) -> None:
        self.host = host
        self._environ = environ
        self._values = values
        self._hints = hints

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
        metadata = metadata_of(intent)
        metadata.host = self.host
        metadata.carried, metadata.hints = self._save()
        if metadata.carried or not is_plain_call(intent.task, intent.args, intent.kwargs):
            ArgumentReader(self.host.sessions, self.host.binds).read(intent)

    def remember(self) -> None:
        """Save everything now, for a request's code that runs once its context is gone."""
        self._values, self._hints = self._save()

    def for_jobs(self) -> ContextCapture:
        return ContextCapture(self.host, None, *self._save())

    def around(self) -> ExitStack | None:
        if not has_app_context():  # A job context of the app's own may push none.
            return None
        return self.host.carriers.restore(self._values or {}, self._hints or {})

    def _save(self) -> tuple[Mapping[str, Any] | None, Mapping[str, Any]]:
        """The carried values and the hints, as they are at this line."""
        carriers, hints = self.host.carriers, self._hints or {}
        if self._environ is not None:  # Most requests never enqueue, so this is left until now.
            self._hints = hints = carriers.hints_of(self._environ)
            self._environ = None
        elif "link" not in hints:
            environ = current_request().environ if has_request_context() else None
            hints = {**hints, **carriers.hints_of(environ)}
        values = carriers.save() if carriers and has_app_context() else self._values
        return values, with_trace(hints)


class _EffectRun:
    """Enters the effect's contexts, restores what it carries, loads its models, and calls it.

    An effect that has returned has succeeded. If its teardown then raises an error of the class
    `logs`, that error is only logged.
    """

    def __init__(
        self,
        host: AppHost,
        executor: Executor,
        intent: Intent,
        context: JobContext | None,
        logs: type[BaseException],
    ) -> None:
        self._host = host
        self._executor = executor
        self._intent = intent
        # The effect gets an app context anyway, so the default job context would be a second one.
        self._context = None if context == host.app.app_context else context
        self._logs = logs
        self._has_started = self._has_returned = False
        metadata = metadata_of(intent)
        self._models = PassedModels(intent) if metadata.borrowed else None
        carried = self._models.carried_without_models() if self._models else metadata.carried
        self._capture = ContextCapture(host, None, carried, metadata.hints)

    def run(self) -> None:
        if has_request_context():  # A unit's effects run while its request goes on.
            without_request().run(self._run_outside_a_request)
        else:
            self._run_outside_a_request()

    def _run_outside_a_request(self) -> None:
        fallback = self._host.open_fallback(self._intent, self._capture, effect=self._intent)
        interrupt = None
        # The fallback scope is outside the context, whose teardown may still commit or enqueue.
        with fallback:
            try:
                with self._host.own_context():
                    call_within(self._context, self._run_in_context, fallback)
            except BaseException as error:
                if not self._has_started:
                    raise NotStarted from error
                if not self._has_returned:
                    raise
                if isinstance(error, self._logs) and not isinstance(error, KeyboardInterrupt):
                    message = "Effect %s has run, and its job context or teardown failed afterwards"
                    log(self._host, logging.ERROR, message, self._intent.name, error=error)
                else:
                    interrupt = error  # What the effect has enqueued is due, so that goes first.
        if interrupt is not None:
            raise interrupt

    def _run_in_context(self, fallback: FallbackScope) -> None:
        self._has_started = True
        with self._capture.around() or nullcontext():
            if self._models is None:
                self._call(self._intent)
            else:
                with self._host.model_loader() as loader:
                    self._call(self._models.load(loader))
            fallback.after_job()

    def _call(self, intent: Intent) -> None:
        result = self._executor(intent)
        if result is not None:
            refuse_unstarted(self._executor, result)
        self._has_returned = True
