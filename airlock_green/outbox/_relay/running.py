"""Turning a row back into an intent, and running it with all that an effect finds."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from functools import cache, partial
from typing import Any

import gevent
from sqlalchemy.orm import Session

from ..._core import (
    AppScopeFactory,
    Host,
    JobContext,
    NotStarted,
    call_within,
    copy_of,
    metadata_of,
    refuse_unstarted,
    set_arguments,
)
from ..._core.intent import Executor, Intent
from ...executors._publishing import is_broker_unreachable, noting_outages
from ...executors._queues import queue_of
from .._apps import App, Apps, Store
from .._delivery import NotDeliverableYet, Unknown
from .._payload import models, queue_tasks
from .._payload.codecs import Codecs
from .._payload.formats import Call
from .._payload.values import resolve
from .._tasks import NO_OPTIONS, TaskOptions, Tasks
from .pool_quota import start_effect


class EffectRunner:
    def __init__(
        self,
        outbox: Executor,
        tasks: Tasks,
        codecs: Codecs,
        executor: Executor,
        apps: Apps,
        store: Store,
    ) -> None:
        self.tasks = tasks
        self._codecs = codecs
        self._executor = executor
        self._engine = store.database.engine
        self._apps = apps.using(store)
        self._scope_factory = AppScopeFactory(None, outbox, "raise", None)

    def options_of(self, name: str) -> tuple[str, TaskOptions]:
        """A task's first name, and its options."""
        task = self.tasks.named(name)
        return (name, NO_OPTIONS) if task is None else (task.name, task.options)

    def host_of(self, call: Call | None) -> Host | None:
        app = self._app_of(call)
        return None if app is None else app.host

    def _app_of(self, call: Call | None) -> App | None:
        apps, name = self._apps, call and call.extras.hints.get("app")
        return next((app for app in apps if app.flask.name == name), apps[0]) if apps else None

    def run(self, call: Call, context: JobContext | None) -> None:
        extras, app = call.extras, self._app_of(call)
        fn, options = self._find(call)
        executor, given = options.executor or self._executor, self._plain(call, call.options)
        runner = queue_tasks.resume(fn, extras.held, given, executor)
        intent = Intent(fn, call.args, call.kwargs, call.origin, given)
        more = metadata_of(intent)
        more.name, more.runner, more.hints = call.name, runner, extras.hints
        more.carried = self._plain(call, extras.carried)
        execute = partial(self._execute, call, executor, app)
        if options.timeout is not None:
            execute = partial(_within, options.timeout, execute)
        start_effect(call.task)
        if app is not None:
            more.host = app.host
            try:
                app.host.run(execute, intent, context)
            except NotStarted as error:
                raise error.__cause__ or error from None
        elif extras.carried:
            names = ", ".join(map(repr, extras.carried))
            raise Unknown(f"The row carries {names}, and this relay has no app to restore it")
        else:
            with self._scope_factory.open_fallback((), intent):
                call_within(context, execute, intent)

    def _find(self, call: Call) -> tuple[Any, TaskOptions]:
        if queue := call.extras.queue:
            fn = queue_tasks.find(call.task, self._plain(call, queue))
            task = self.tasks.of(fn)
            return fn, NO_OPTIONS if task is None else task.options
        if (task := self.tasks.named(call.task)) is None:
            raise NotDeliverableYet(f"No task is registered as {call.task!r} in this relay")
        return task.fn, task.options

    def _execute(self, call: Call, executor: Executor, app: App | None, intent: Intent) -> None:
        if call.version == 1:
            return _call(executor, intent)
        with ExitStack() as stack:
            make = partial(
                self._make, cache(partial(self._session, app, stack)), app and app.registry
            )
            intent = copy_of(intent)
            set_arguments(intent, *resolve((intent.args, intent.kwargs), make))
            return _call(executor, intent)

    def _session(self, app: App | None, stack: ExitStack) -> Session:
        if app is not None and app.has_session:
            return app.session()
        return stack.enter_context(Session(self._engine))

    def _plain(self, call: Call, value: Any) -> Any:
        """Resolve what is needed before the effect's context, and so before its session."""
        return value if call.version == 1 else resolve(value, partial(self._make, None, None))

    def _make(
        self, session: Callable[[], Session] | None, registry: Any, tag: str, value: Any
    ) -> Any:
        if tag == "codec":
            return self._codecs.make(*value)
        if tag == "queue":
            return queue_tasks.make(*value)
        if session is None:
            raise ValueError("a model stands where only plain data can")
        return models.load(session(), registry, *value)


def _call(executor: Executor, intent: Intent) -> None:
    queue = queue_of(intent.task)
    only_publishes = queue is not None and queue.calling_publishes(intent.task)
    try:
        with noting_outages() if only_publishes else nullcontext():
            result = executor(intent)
    except Exception as error:
        if is_broker_unreachable(error):
            why = f"The broker cannot be reached: {type(error).__name__}: {error}"
            raise NotDeliverableYet(why) from error
        raise
    if result is not None:
        refuse_unstarted(executor, result)


def _within(seconds: float, execute: Executor, intent: Intent) -> None:
    # Not a TimeoutError at once, which the effect's own `except OSError` would take for a socket's.
    with gevent.Timeout(seconds) as timeout:
        try:
            execute(intent)
        except gevent.Timeout as error:
            if error is not timeout:
                raise
            raise TimeoutError(f"The effect ran for longer than its timeout={seconds:g}") from error
