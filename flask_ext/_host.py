"""An app as its effects find it: a context and a session of their own, and what they carry."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any
from wsgiref.types import WSGIEnvironment

from flask import Flask, has_app_context, has_request_context
from werkzeug.local import LocalProxy

from airlock_green import Executor, Intent, Scope
from airlock_green._arguments import is_plain_call, replaced
from airlock_green._core import (
    AppScopeFactory,
    FallbackScope,
    JobContext,
    NotStarted,
    Watcher,
    add_note,
    call_within,
    copy_of,
    fallback_here,
    logger,
    metadata_of,
    refuse_unstarted,
    set_arguments,
    watchers_here,
)

from ._carriers import Carrier, Carriers, with_trace
from ._config import Settings
from ._flask import current_request, unproxied, without_request

if TYPE_CHECKING:
    from airlock_green.db._sessions import Sessions

#: Where an app keeps its `AppHost`, in ``app.extensions``.
HOST = "airlock.host"


class AppHost:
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

    def capture_here(self) -> ContextCapture:
        fallback = fallback_here()
        for each in watchers_here() if fallback is None else fallback.watchers:
            if isinstance(each, ContextCapture) and each.host is self:
                return each
        return ContextCapture(self)

    def open_fallback(
        self, work: object, *watchers: Watcher, effect: Intent | None = None
    ) -> FallbackScope:
        return self.scope_factory.open_fallback((*watchers, *self.followers), work, effect)

    def own_context(self) -> AbstractContextManager[Any]:
        """An app context whose session nothing else uses."""
        context, sessions = self.app.app_context, self.sessions
        return context() if sessions is None else sessions.apart(context)

    def run(self, executor: Executor, intent: Intent, context: JobContext | None) -> None:
        if has_request_context():  # A unit's effects run while its request goes on.
            without_request().run(self._run, executor, intent, context)
        else:
            self._run(executor, intent, context)

    def _run(self, executor: Executor, intent: Intent, context: JobContext | None) -> None:
        more, stage = metadata_of(intent), "entering"
        capture = ContextCapture(self, None, more.carried, more.hints)
        fallback = self.open_fallback(intent, capture, effect=intent)

        def execute() -> None:
            nonlocal stage
            stage = "running"
            with capture.around() or nullcontext():
                self._execute(executor, intent)
                fallback.after_job()
            stage = "leaving"

        with fallback:  # Outside the context, whose teardown may still commit.
            try:
                with self.own_context():
                    call_within(None if context == self.app.app_context else context, execute)
            except BaseException as error:
                if stage == "entering":
                    raise NotStarted from error
                if stage == "leaving":
                    add_note(error, "The effect had run. Its job context failed as it ended.")
                raise

    def _execute(self, executor: Executor, intent: Intent) -> None:
        if (borrowed := metadata_of(intent).borrowed) and self.sessions is not None:
            own = {id(each): self.sessions.load_again(each) for each in borrowed}
            intent = copy_of(intent)
            replace_arguments(intent, lambda value: own.get(id(value), value))
        if (result := executor(intent)) is not None:
            refuse_unstarted(executor, result)

    def log(self, record: logging.LogRecord) -> None:
        if not logger.disabled and (logger.handlers or not logger.propagate):
            logger.handle(record)  # The app has set up logging of ours.
        elif logger.filter(record):
            self.app.logger.callHandlers(record)
            if not self.app.logger.propagate and logger.hasHandlers():
                logger.handle(record)


def replace_arguments(intent: Intent, replace: Any) -> None:
    if not is_plain_call(intent.task, intent.args, intent.kwargs):
        set_arguments(intent, *replaced((intent.args, intent.kwargs), replace))


class ContextCapture(Watcher):
    """Gives each intent, at its ``enqueue`` line, what its effect will need of the app."""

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
        #: What it came with. That is restored around its work, and serves where no context is.
        self._values = values
        self._hints = hints

    def _save(self) -> tuple[Mapping[str, Any] | None, Mapping[str, Any]]:
        carriers, hints = self.host.carriers, self._hints or {}
        if self._environ is not None:
            self._hints = hints = carriers.hints_of(self._environ)
            self._environ = None
        elif "link" not in hints:
            environ = current_request().environ if has_request_context() else None
            hints = {**hints, **carriers.hints_of(environ)}
        values = carriers.save() if carriers and has_app_context() else self._values
        return values, with_trace(hints)

    def remember(self) -> None:
        """For a request's code that runs once its context is gone."""
        self._values, self._hints = self._save()

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
        more = metadata_of(intent)
        more.host = self.host
        more.carried, more.hints = self._save()
        models: list[object] = []
        replace_arguments(intent, partial(self._resolve, models))
        if models and more.runner is None:  # A queue's own call has copied its arguments.
            more.borrowed = models

    def _resolve(self, models: list[object], value: Any) -> Any:
        try:
            while isinstance(value, LocalProxy):
                value = unproxied(value)
        except RuntimeError:  # It is bound to nothing here, and may be in the effect.
            return value
        if self.host.sessions is not None and self.host.sessions.can_load(value):
            models.append(value)
        return value

    def for_jobs(self) -> ContextCapture:
        return ContextCapture(self.host, None, *self._save())

    def around(self) -> ExitStack | None:
        if not has_app_context():  # A job context of the app's own may push none.
            return None
        return self.host.carriers.restore(self._values or {}, self._hints or {})
