"""Turning a row back into an intent, and running it with all that an effect finds."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import gevent

from ..._core import (
    AppScopeFactory,
    Executor,
    FallbackScope,
    Intent,
    JobContext,
    metadata_of,
    refuse_unstarted,
)
from ..._effect_run import EffectRun, ModelArguments
from ...db._models import ModelLoader
from ...executors._publishing import is_broker_unreachable, noting_outages
from ...executors._queues import queue_of
from .._apps import Apps, Store
from .._delivery import NotDeliverableYet, Unknown
from .._hosts import OutboxHost
from .._payload import models, queue_tasks
from .._payload.codecs import Codecs
from .._payload.formats import Call
from .._payload.values import Reference, holds_a_model, resolve
from .._tasks import NO_OPTIONS, TaskOptions, Tasks
from .pool_quota import start_effect


class EffectRunner:
    """Runs the calls that one relay reads from its rows."""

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
        self._find_hosts = partial(apps.using, store)
        #: Weak, so that a relay in a web worker keeps no app alive.
        self._host_references = list(map(weakref.ref, self._find_hosts()))
        #: For what an effect enqueues in a relay that has no app.
        self._scope_factory = AppScopeFactory(None, outbox, "raise", None)

    @property
    def _hosts(self) -> list[OutboxHost]:
        hosts = [host for each in self._host_references if (host := each()) is not None]
        if len(hosts) < len(self._host_references):  # A newer app may have taken its place.
            hosts = self._find_hosts()
            if hosts:  # Otherwise the dead references stay, so that the next call looks again.
                self._host_references = list(map(weakref.ref, hosts))
        return hosts

    def options_of(self, name: str) -> tuple[str, TaskOptions]:
        """A task's first name, and its options."""
        task = self.tasks.named(name)
        if task is None:
            return name, NO_OPTIONS
        options = task.options
        if options.concurrency_for is not None:
            options = replace(options, concurrency=options.concurrency_for(self._hosts))
        return task.name, options

    def host_of(self, call: Call | None) -> OutboxHost | None:
        """The app that wrote the row, or else the first that this relay serves."""
        name = None if call is None else call.extras.hints.get("app")
        hosts = self._hosts
        for host in hosts:
            if host.name == name:
                return host
        return hosts[0] if hosts else None

    def run(self, call: Call, context: JobContext | None) -> None:
        """Run the call in a context of its app, inside `context`. Raises what the effect raises."""
        host = self.host_of(call)
        run, timeout = self._prepare(call, host)
        run.job_context = context
        if timeout is not None:
            run.time_limit = partial(_time_limit, timeout)
        start_effect(call.task)
        if host is not None:
            host.start(run)
        elif call.extras.carried:
            names = ", ".join(map(repr, call.extras.carried))
            raise Unknown(f"The row carries {names}, and this relay has no app to restore it")
        else:
            run.run(FallbackScope(self._scope_factory, (), run.intent, run.intent))

    def call_here(self, call: Call) -> None:
        """Run the call with no timeout, for a caller that is in the effect's context already."""
        run, _ = self._prepare(call, self.host_of(call))
        run.call()

    def _prepare(self, call: Call, host: OutboxHost | None) -> tuple[EffectRun, float | None]:
        """The run of a call, and its task's timeout."""
        fn, task_options = self._find_task(call)
        options = call.options and resolve(call.options, self._make)
        executor = task_options.executor or self._executor
        runner = queue_tasks.resume(fn, call.extras.held, options, executor)
        intent = Intent(fn, call.args, call.kwargs, call.origin, options)
        metadata = metadata_of(intent)
        metadata.name, metadata.runner = call.name, runner
        metadata.host, metadata.hints = host, call.extras.hints
        metadata.carried = call.extras.carried and {
            name: resolve(value, self._make)
            for name, value in call.extras.carried.items()
            if not holds_a_model(value)
        }
        arguments = self._models_of(call, host) if call.may_hold_references else None
        run = EffectRun(partial(_call, executor), intent, models=arguments, is_retried=True)
        return run, task_options.timeout

    def _find_task(self, call: Call) -> tuple[Any, TaskOptions]:
        if call.extras.queue:
            fn = queue_tasks.find(call.task, resolve(call.extras.queue, self._make))
            task = self.tasks.of(fn)
            return fn, NO_OPTIONS if task is None else task.options
        task = self.tasks.named(call.task)
        if task is None:
            raise NotDeliverableYet(f"No task is registered as {call.task!r} in this relay")
        return task.fn, task.options

    def _models_of(self, call: Call, host: OutboxHost | None) -> ModelArguments:
        """Codecs are loaded with the models, since their values may hold some."""

        def make(loader: ModelLoader, reference: Reference) -> object:
            if reference.tag == "model":
                return models.load(loader, host, self._engine, reference)
            return self._make(reference)

        return ModelArguments(
            open_loader=partial(self._loader_for, host),
            load=lambda loader, value: resolve(value, partial(make, loader)),
            carried={n: each for n, each in call.extras.carried.items() if holds_a_model(each)},
            restore_carried=None if host is None else host.restore_carried,
        )

    def _loader_for(self, host: OutboxHost | None) -> ModelLoader:
        if host is None:
            return ModelLoader(None, {}, None, self._engine)
        get_session = host.session if host.has_session else None
        return ModelLoader(get_session, host.binds(), host, self._engine)

    def _make(self, reference: Reference) -> object:
        """What a reference stands for, where that needs no session."""
        if reference.tag == "codec":
            return self._codecs.make(*reference.value)
        if reference.tag == "queue":
            return queue_tasks.make(*reference.value)
        raise ValueError("a model stands where only plain data can")


def _call(executor: Executor, intent: Intent) -> None:
    queue = queue_of(intent.task)
    try:
        if queue is not None and queue.calling_publishes(intent.task):
            with noting_outages():
                result = executor(intent)
        else:
            result = executor(intent)
    except Exception as error:
        if is_broker_unreachable(error):
            why = f"The broker cannot be reached: {type(error).__name__}: {error}"
            raise NotDeliverableYet(why) from error
        raise
    if result is not None:
        refuse_unstarted(executor, result)


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    # Not a TimeoutError at once, which the effect's own `except OSError` would take for a socket's.
    with gevent.Timeout(seconds) as timeout:
        try:
            yield
        except gevent.Timeout as error:
            if error is not timeout:
                raise
            raise TimeoutError(f"The effect ran for longer than its timeout={seconds:g}") from error
