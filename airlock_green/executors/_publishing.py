"""What the queues' executors share."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from .._core.intent import Intent

PUBLISHERS = 10
WAIT_SECONDS = 30.0


class PublishLimiter:
    """Bounds how many greenlets talk to a broker at once, and so its connections.

    redis-py's default pool opens a connection for each concurrent caller, or refuses the caller.
    """

    def __init__(self) -> None:
        # Cooperative even if made before patching: it makes the lock that it waits on at the wait.
        self._places = threading.Semaphore(PUBLISHERS)

    @contextmanager
    def turn(self, runs_here: bool = False) -> Iterator[None]:
        """A task that `runs_here`, as in a queue's test mode, takes no turn: it may need one."""
        if runs_here:
            yield
            return
        if not self._places.acquire(timeout=WAIT_SECONDS):
            raise TimeoutError(f"No turn to publish came in {WAIT_SECONDS:g} s. Is the broker up?")
        try:
            yield
        finally:
            self._places.release()


def unpack(intent: Intent) -> tuple[Any, tuple[Any, ...], dict[str, Any]]:
    """The task, arguments and keywords, with any partial applied."""
    task: Any = intent.task
    args, kwargs = intent.args, intent.kwargs
    while isinstance(task, partial):
        args, kwargs = (*task.args, *args), {**task.keywords, **kwargs}
        task = task.func
    return task, args, kwargs
