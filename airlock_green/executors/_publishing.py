"""What the queues share: holding a call such as ``.delay()`` back, and talking to a broker."""

from __future__ import annotations

import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from .._arguments import copied
from .._core import Intent, enqueue_intent, metadata_of
from ._options import check_not_before
from ._queues import Runner

PUBLISHERS = 10
WAIT_SECONDS = 30.0

_IS_OUTAGE = "_airlock_green_broker_unreachable"
_SOCKET_ERRORS = (ConnectionError, TimeoutError, socket.gaierror)


def hold(intent: Intent, runner: Runner) -> None:
    """Enqueue the call in the current scope. `runner` publishes it, under any executor."""
    check_not_before(intent)
    metadata_of(intent).runner = runner
    enqueue_intent(intent)


class _NotPlain(Exception):
    pass


def _refuse_leaf(value: object) -> None:
    raise _NotPlain


def snapshot(value: Any, read_back: Callable[[], Any]) -> Any:
    """`value` as it is now. Plain data is copied, so that policies and tests see its own types.

    Of anything else, only the queue's serializer knows what is sent: `read_back` returns that.
    """
    try:
        return copied(value, _refuse_leaf)
    except _NotPlain:
        return read_back()


class PublishLimiter:
    """Bounds how many greenlets talk to a broker at once, and so its connections.

    redis-py's default pool opens a connection for each concurrent caller, or refuses the caller.
    `outage_errors` are as for `noting_outages`.
    """

    def __init__(self, *outage_errors: type[Exception]) -> None:
        self._outage_errors = outage_errors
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
        with noting_outages(*self._outage_errors):
            if not self._turns.acquire(timeout=WAIT_SECONDS):
                raise TimeoutError(
                    f"No turn to publish came in {WAIT_SECONDS:g} s. Is the broker up?"
                )
            try:
                yield
            finally:
                self._turns.release()


@contextmanager
def noting_outages(*outage_errors: type[Exception]) -> Iterator[None]:
    """Around code that only publishes: mark its error if the broker could not be reached.

    The type of an error does not tell. An effect that uses Redis by itself raises the same ones.
    `outage_errors` are the queue's own errors for that, beside those of sockets and of Redis.
    """
    try:
        yield
    except Exception as error:
        redis = sys.modules.get("redis.exceptions")
        of_redis = () if redis is None else (redis.ConnectionError, redis.TimeoutError)
        if isinstance(error, (*_SOCKET_ERRORS, *of_redis, *outage_errors)):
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


def redis_address(client: object) -> str:
    """Which server and database a Redis client uses. It holds no password."""
    pool = getattr(client, "connection_pool", None)
    where = getattr(pool, "connection_kwargs", {})
    sentinel_or_socket = getattr(pool, "service_name", None) or where.get("path")
    server = sentinel_or_socket or f"{where.get('host')}:{where.get('port')}"
    return f"{server}/{where.get('db', 0)}"
