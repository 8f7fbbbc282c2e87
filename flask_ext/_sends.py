"""The one rule for a mail or a decorated call: whether it waits, is stored, or is made at once."""

from __future__ import annotations

import functools
import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, TypeVar

from flask import Flask

from airlock_green import Intent, Scope, allow_direct, get_current_scope
from airlock_green._arguments import copied
from airlock_green._core import (
    OutcomeReporter,
    Surroundings,
    enqueue_intent,
    make_scope,
    without_parent,
)
from airlock_green._effect_functions import EffectBody
from airlock_green._leaks.exemptions import is_direct_allowed
from airlock_green._naming import short_name
from airlock_green._reporting import log

from ._app_state import HOST, AppHost
from ._compat import in_app
from ._config import names_an_executor

if TYPE_CHECKING:
    from airlock_green.outbox import Outbox
    from airlock_green.outbox._unscoped import UnscopedCall

R = TypeVar("R")

#: With the relay's backoff, that is about a day.
_MAX_ATTEMPTS = 200
_OPTIONS = ("max_attempts", "timeout", "concurrency", "backoff", "max_backoff")


class Site(Enum):
    """Where a send is made. The first that fits counts."""

    #: In ``with allow_direct():``. It is made at once.
    DIRECT = auto()
    #: In a request, or in a unit or a scope that the app has opened. It is enqueued.
    SCOPE = auto()
    #: In an effect or a policy. Mail goes at once, and a decorated call is enqueued.
    EFFECT = auto()
    #: In a thread, a queue's task, a command or a script. `send_without_scope` takes it.
    ELSEWHERE = auto()


def site_here() -> Site:
    """Where the line that asks is."""
    here = Surroundings()
    if is_direct_allowed():
        return Site.DIRECT
    scope = get_current_scope()
    # A thread that was given a copy of a request's context may outlive that request.
    if here.in_explicit_scope and not (scope and (scope.is_flushed or scope.is_discarded)):
        return Site.SCOPE
    is_in_effect = here.fallback is not None and here.fallback.effect is not None
    return Site.EFFECT if is_in_effect or here.in_policy else Site.ELSEWHERE


def outbox_of(app: Flask) -> Outbox | None:
    """The outbox that stores the app's effects, or would do so if it were not being tested."""
    return app.extensions["airlock"].storing_outbox if HOST in app.extensions else None


def send_without_scope(app: Flask, intent: Intent, make_at_once: Callable[[], R]) -> R | None:
    """Store a call for a relay. Where the app has no outbox, or that cannot store it, make it here.

    The app's policy applies, and the call carries what an effect carries.

    Returns:
        The result of `make_at_once`, or None if the call was stored or a policy dropped it.
    """
    outbox = outbox_of(app)
    if outbox is None:
        return make_at_once()
    from airlock_green.outbox._delivery import first_attempt

    host: AppHost = app.extensions[HOST]
    is_real_in_tests = names_an_executor(app.config) and host.scope_factory.executor is outbox
    executor = outbox._for_unscoped_call_(only_checks=app.testing and not is_real_in_tests)
    capture = host.capture_here()
    scope = make_scope(app.extensions["airlock"].policy, executor=executor, on_error="raise")
    with without_parent(scope):  # A parent could hold the call back.
        scope._watch_(capture)
        enqueue_intent(intent)
    if executor.is_left_to_caller:
        with _reporting_the_end(intent, scope):
            _log_outcome(host, intent, executor)
            # The call finds what it would find in a relay, and whatever it sends goes at once too.
            with in_app(app), first_attempt(), allow_direct():
                return make_at_once()
    _log_outcome(host, intent, executor)
    return None


@contextmanager
def _reporting_the_end(intent: Intent, scope: Scope) -> Iterator[None]:
    report = OutcomeReporter(scope)
    try:
        yield
    except BaseException as error:
        report.failed(intent, error, log=False)  # The caller gets the error.
        raise
    else:
        report.dispatched(intent)
    finally:
        report.raise_interrupt()


def _log_outcome(host: AppHost, intent: Intent, call: UnscopedCall) -> None:
    from airlock_green.outbox._unscoped import OwnLock

    with allow_direct():  # A log handler may send a mail, which could fail to be stored in turn.
        if call.obstacle is not None:
            level = logging.WARNING if isinstance(call.obstacle, OwnLock) else logging.ERROR
            message = "%s could not be stored, so it runs at once and is not retried: %s"
            log(host, level, message, intent.name, call.obstacle)
        elif call.lacks_a_relay:
            message = (
                "%s is stored in the outbox, but no relay is alive to run it. Start the app's web "
                "server, or run `flask airlock relay`."
            )
            log(host, logging.WARNING, message, intent.name)


def make_effect_function(
    plain: Callable[..., Any],
    task_name: str | None,
    options: dict[str, Any],
    choose_app: Callable[[str], Flask | None],
) -> EffectBody:
    """Do the work of ``@airlock.effect``. `choose_app` gives None if no app has an outbox."""
    _check_function(plain, options)

    @functools.wraps(plain)
    def decorated(*args: Any, **kwargs: Any) -> Any:
        site = site_here()
        if site is Site.DIRECT:
            return plain(*args, **kwargs)
        body.check_arguments(args, kwargs)
        # The caller may go on to change a list or a dict, as it could after a plain call.
        intent = Intent(body, *copied((args, kwargs)))
        if site is not Site.ELSEWHERE:
            enqueue_intent(intent)
            return None
        app, at_once = choose_app(short_name(plain)), functools.partial(plain, *args, **kwargs)
        return at_once() if app is None else send_without_scope(app, intent, at_once)

    body = EffectBody(decorated, plain, task_name, {"max_attempts": _MAX_ATTEMPTS, **options})
    return body


def _check_function(plain: Any, options: dict[str, Any]) -> None:
    if not callable(plain):
        raise TypeError(f"@airlock.effect takes a function, not {plain!r}. Give a name as name=...")
    if "executor" in options:
        raise TypeError(
            "@airlock.effect takes no executor=, because the relay runs the function itself. To "
            "send its calls to a task queue, use @outbox.task(executor=...) and enqueue()."
        )
    for name in options.keys() - _OPTIONS:
        raise TypeError(f"@airlock.effect has no option {name}. It has {', '.join(_OPTIONS)}.")
    if inspect.iscoroutinefunction(plain):
        raise TypeError(
            f"@airlock.effect cannot wrap the coroutine function {short_name(plain)}, because "
            f"effects are never awaited. Decorate a plain function that calls asyncio.run()."
        )
    if inspect.isgeneratorfunction(plain) or inspect.isasyncgenfunction(plain):
        raise TypeError(
            f"@airlock.effect cannot wrap the generator function {short_name(plain)}, because "
            f"calling it does nothing. Decorate a plain function that iterates it."
        )
