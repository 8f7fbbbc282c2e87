"""Real threads, whether or not gevent has patched the process."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import copy_context
from typing import Any, TypeVar

from gevent import monkey
from gevent.threadpool import ThreadPool

T = TypeVar("T")

native_lock = monkey.get_original("_thread", "allocate_lock")
start_native_thread = monkey.get_original("_thread", "start_new_thread")
native_sleep = monkey.get_original("time", "sleep")

#: The callers bound how many calls run at once. A call that hangs must not hold up the next.
_NO_LIMIT = 1_000_000


def call_later_in_thread(seconds: float, function: Callable[[], None]) -> None:
    def wait_and_call() -> None:
        native_sleep(seconds)
        function()

    start_native_thread(wait_and_call, ())


class Threads:
    """Threads for the greenlets of one hub. The process does not wait for them at exit."""

    def __init__(self) -> None:
        self._pool = ThreadPool(_NO_LIMIT)
        self._pool.size = 2  # Python 3.12 starts no thread during exit, when a relay still writes.
        self._calls = 0

    def call(self, function: Callable[..., T], *args: Any) -> T:
        """Return ``function(*args)``. If this wait is interrupted, the call itself goes on."""
        self._calls += 1
        outcome: Any = self._pool.spawn(copy_context().run, _outcome_of, function, args)
        result, error = outcome.get()
        self._calls -= 1
        if error is not None:
            raise error
        return result  # type: ignore[no-any-return]

    def close(self) -> None:
        if self._calls:  # It would wait for a call that may never end.
            self._pool.maxsize = 0
        else:
            self._pool.kill()


def _outcome_of(function: Callable[..., Any], args: Any) -> tuple[Any, BaseException | None]:
    """The pool would print an error, and pass a SystemExit on to the main greenlet."""
    try:
        return function(*args), None
    except BaseException as error:
        return None, error
