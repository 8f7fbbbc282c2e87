"""What the queues' executors share as they talk to a broker."""

from __future__ import annotations

import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from .._core import Intent

PUBLISHERS = 10
WAIT_SECONDS = 30.0

_IS_OUTAGE = "_airlock_green_broker_unreachable"

#: Says whether an error that came from publishing means that the broker cannot be reached.
OutageTest = Callable[[BaseException], bool]


def is_connection_error(error: BaseException) -> bool:
    """The `OutageTest` for sockets and for Redis, which every queue can have as its broker."""
    if isinstance(error, ConnectionError | TimeoutError | socket.gaierror):
        return True
    redis = sys.modules.get("redis.exceptions")
    return redis is not None and isinstance(error, redis.ConnectionError | redis.TimeoutError)


class PublishLimiter:
    """Bounds how many greenlets talk to a broker at once, and so its connections.

    redis-py's default pool opens a connection for each concurrent caller, or refuses the caller.
    """

    def __init__(self, is_unreachable: OutageTest = is_connection_error) -> None:
        self._is_unreachable = is_unreachable
        # Cooperative even if made before patching: it makes the lock that it waits on at the wait.
        self._turns = threading.Semaphore(PUBLISHERS)

    @contextmanager
    def turn(self, runs_here: bool = False) -> Iterator[None]:
        """Wait for a turn to publish.

        A task that `runs_here`, as in a queue's test mode, takes no turn. Its body may need one.
        """
        if runs_here:
            yield
            return
        with noting_outages(self._is_unreachable):
            if not self._turns.acquire(timeout=WAIT_SECONDS):
                raise TimeoutError(
                    f"No turn to publish came in {WAIT_SECONDS:g} s. Is the broker up?"
                )
            try:
                yield
            finally:
                self._turns.release()


@contextmanager
def noting_outages(is_unreachable: OutageTest = is_connection_error) -> Iterator[None]:
    """Around code that only publishes: mark its error if the broker could not be reached.

    The type of an error does not tell. An effect that uses Redis by itself raises the same ones.
    """
    try:
        yield
    except Exception as error:
        if is_unreachable(error):
            vars(error)[_IS_OUTAGE] = True
        raise


def is_broker_unreachable(error: BaseException) -> bool:
    """Whether an effect failed only because its queue's broker could not be reached."""
    return _IS_OUTAGE in vars(error)


def unpack(intent: Intent) -> tuple[Any, tuple[Any, ...], dict[str, Any]]:
    """The task, arguments and keywords, with any partial applied."""
    task: Any = intent.task
    args, kwargs = intent.args, intent.kwargs
    while isinstance(task, partial):
        args, kwargs = (*task.args, *args), {**task.keywords, **kwargs}
        task = task.func
    return task, args, kwargs
