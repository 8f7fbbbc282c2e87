"""An app as its effects find it: a context and a session of their own, and what they carry."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import TYPE_CHECKING, Any
from wsgiref.types import WSGIEnvironment

from flask import Flask, has_app_context, has_request_context

from airlock_green import Executor, Intent, Scope
from airlock_green._arguments import is_plain_call
from airlock_green._core import (
    AppScopeFactory,
    FallbackScope,
    JobContext,
    Surroundings,
    Watcher,
    metadata_of,
)
from airlock_green._effect_functions import body_of
from airlock_green._effect_run import EffectRun
from airlock_green._flask_sqlalchemy import engines_of, extension_of, mappers_of, session_of
from airlock_green._reporting import logger

from ._carried_values import Carrier, Carriers, restore_on_g, with_trace
from ._compat import current_app, current_request, without_request
from ._config import Settings
from ._model_arguments import ArgumentReader, passed_models

if TYPE_CHECKING:
    from sqlalchemy.engine import Engine
    from sqlalchemy.orm import Mapper, Session

    from airlock_green.db import Transaction
    from airlock_green.db._commits import SessionSource
    from airlock_green.db._models import ModelLoader

#: Where an app keeps its `AppHost`, in ``app.extensions``.
HOST = "airlock.host"
_NONE: Mapping[str, Any] = {}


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
        self.sessions: SessionSource | None = None
        #: Whether the library commits at the end of a request or a unit.
        self.commits = commit and settings.session is not None
        if settings.session is not None:  # These need the SQLAlchemy extra.
            from airlock_green.db import _commits

            self.sessions = _commits.SessionSource(settings.session, self)
            binding = _commits.LibraryCommitBinding if commit else _commits.AppCommitBinding
            self.scope_factory.watchers += (binding(self.sessions),)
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
        here = Surroundings()
        fallback = here.fallback
        watchers = here.watchers if fallback is None else fallback.watchers
        for watcher in watchers:
            if isinstance(watcher, ContextCapture) and watcher.host is self:
                return watcher
        return ContextCapture(self)

    def begin(self, scope: Scope) -> Transaction:
        """Tie `scope` to the session here. It is for an app in which the library `commits`."""
        from airlock_green.db import Transaction

        assert self.sessions is not None
        return Transaction(scope, self.sessions)

    # Running effects.

    def run(self, executor: Executor, intent: Intent, context: JobContext | None) -> None:
        """Call ``executor(intent)`` inside `context`, with all that this app's effects find."""
        self.start(EffectRun(executor, intent, context))

    def start(self, run: EffectRun) -> None:
        """Give the effect an app context of its own, no request, and the values that it carries."""
        if has_request_context():  # A unit's effects run while its request goes on.
            without_request().run(self.start, run)
            return
        if run.job_context == self.app.app_context:  # The effect gets an app context anyway.
            run.job_context = None
        metadata = metadata_of(run.intent)
        carried, hints = metadata.carried or {}, metadata.hints or {}
        if metadata.borrowed:  # A relay has done this for its rows, whose intents borrow nothing.
            run.models, carried = passed_models(run.intent, self._model_loader)
        capture = ContextCapture(self, None, carried, hints)
        fallback = FallbackScope(self.scope_factory, (capture,), run.intent, run.intent)
        run.run(fallback, self.own_context, partial(self.carriers.restore, carried, hints))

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

    def _model_loader(self) -> ModelLoader:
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

    sees_into_app_scopes = False
    #: Whether its request has raised an error, so that only handlers and hooks still run.
    has_raised = False

    def __init__(
        self,
        host: AppHost,
        environ: WSGIEnvironment | None = None,
        values: Mapping[str, Any] = _NONE,
        hints: Mapping[str, Any] = _NONE,
    ) -> None:
        self.host = host
        self._environ = environ
        self._values = values
        self._hints = hints

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
        metadata = metadata_of(intent)
        metadata.host = self.host
        metadata.carried, metadata.hints = self._save()
        body = body_of(intent._task_)
        if body is not None:  # It was given to `enqueue`, and a call would only enqueue it again.
            body.check_arguments(intent.args, intent.kwargs)
            intent._set_call_(intent.args, intent.kwargs, body)
        if metadata.carried or not is_plain_call(intent._task_, intent._args_, intent._kwargs_):
            ArgumentReader(self.host.sessions, self.host.binds).read(intent)

    def remember(self) -> None:
        """Save everything now, for a request's code that runs once its context is gone."""
        self._values, self._hints = self._save()

    def for_jobs(self) -> ContextCapture:
        return ContextCapture(self.host, None, *self._save())

    def around(self) -> AbstractContextManager[Any] | None:
        if not has_app_context():  # A job context of the app's own may push none.
            return None
        return self.host.carriers.restore(self._values, self._hints)

    def _save(self) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        """The carried values and the hints, as they are at this line."""
        carriers, hints = self.host.carriers, self._hints
        if self._environ is not None:  # Most requests never enqueue, so this is left until now.
            self._hints = hints = carriers.hints_of(self._environ)
            self._environ = None
        elif "link" not in hints:
            environ = current_request().environ if has_request_context() else None
            hints = {**hints, **carriers.hints_of(environ)}
        if (carriers.names or carriers.by_name) and has_app_context():
            return carriers.save(), with_trace(hints)
        return self._values, with_trace(hints)
