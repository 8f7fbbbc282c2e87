"""``airlock.unit()``: a scope like that of a request, for code that is none."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakSet

from flask import g, has_request_context

from airlock_green import Scope, ScopeStateError
from airlock_green._core import WorkKind, each_call_in

from ._app_state import AppHost, ContextCapture
from ._compat import current_app, unproxied

if TYPE_CHECKING:
    from airlock_green.db import Transaction

F = TypeVar("F", bound=Callable[..., Any])

#: The `g` of each app context whose session a unit is using.
_held: WeakSet[object] = WeakSet()


class Unit:
    """A context manager that gives its scope, or a decorator that opens a new one for each call."""

    def __init__(self, find_host: Callable[[], AppHost]) -> None:
        self._find_host = find_host
        self._stack: ExitStack | None = None

    def __call__(self, function: F) -> F:
        refusal = (
            "@airlock.unit() cannot wrap the generator function {}: the unit would end before "
            "its body starts. Use `with airlock.unit():` inside it."
        )
        return each_call_in(lambda: Unit(self._find_host), function, refusal)

    def __enter__(self) -> Scope:
        if self._stack is not None:
            raise ScopeStateError("This unit is open already. Call airlock.unit() for each block.")
        host = self._find_host()
        # It shares an app context, and so a session, only with code that is no request or unit.
        is_apart = current_app() is not host.app or has_request_context() or unproxied(g) in _held
        capture = host.capture_here()
        if current_app() not in (None, host.app):  # Another app's values are not carried over.
            capture = ContextCapture(host)
        elif is_apart:
            capture = capture.for_jobs()
        with ExitStack() as stack:
            scope = host.scope_factory.open((capture,), WorkKind.UNIT, independent=True)
            stack.push(scope.__exit__)
            if is_apart:
                stack.enter_context(host.own_context())
                stack.enter_context(capture.around() or nullcontext())
            _held.add(unproxied(g))
            stack.callback(_held.discard, unproxied(g))
            if host.commits:
                stack.push(partial(_finish, host.begin(scope)))
            elif host.sessions is not None:
                from airlock_green.db._commits import app_bindings_of

                for binding in app_bindings_of(scope):
                    stack.callback(binding.end_request)
            self._stack = stack.pop_all()
        return scope

    def __exit__(self, *exc_info: Any) -> None:
        stack, self._stack = self._stack, None
        if stack is not None:
            stack.__exit__(*exc_info)


def _finish(transaction: Transaction, kind: type[BaseException] | None, *_: object) -> None:
    if kind is None:
        transaction.commit()
    else:
        transaction.rollback()
