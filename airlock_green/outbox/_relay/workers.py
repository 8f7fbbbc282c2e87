"""The greenlets on which a relay works on its claims."""

from __future__ import annotations

import sys
import weakref
from collections.abc import Callable, Iterable
from contextvars import Context

import gevent
from gevent.hub import Waiter

from ..._greenlets.forks import not_in_forks
from .claim import Claim


class ClaimWorkers:
    """Gives each claim a greenlet and a Context, in which nothing of another claim is left.

    A gevent Pool would start a greenlet for each claim, which is a quarter of what the relay spends
    on an effect. So here a greenlet waits for another claim, if the last left no trace on it.
    """

    def __init__(self, work: Callable[[Claim], None], ended: Callable[[Claim], None]) -> None:
        self._work = work
        self._ended = ended
        self._workers: set[gevent.Greenlet[..., None]] = set()
        self._idle: list[Waiter[Claim]] = []
        self._is_killed = False

    def start(self, claims: Iterable[Claim]) -> None:
        run_callback = gevent.get_hub().loop.run_callback
        for claim in claims:
            if self._idle:
                run_callback(self._idle.pop().switch, claim)
            else:
                worker = gevent.spawn(self._take_claims, claim)
                worker.rawlink(self._workers.discard)
                self._workers.add(worker)

    @not_in_forks()
    def _take_claims(self, claim: Claim) -> None:
        this = gevent.getcurrent()
        while True:
            before = _traces(this)
            try:
                Context().run(self._work, claim)
            finally:
                self._ended(claim)
            if self._is_killed or _traces(this) != before:
                return
            waiter: Waiter[Claim] = Waiter()
            self._idle.append(waiter)
            claim = waiter.get()

    def kill(self) -> None:
        """End every claim, within a second."""
        self._is_killed = True
        gevent.sleep(0)  # One that is killed before its start would not come to `ended`.
        workers = list(self._workers)
        gevent.killall(workers, block=False)
        gevent.joinall(workers, timeout=1)


def _traces(greenlet: object) -> tuple[int, int, int]:
    """What an effect can leave on its greenlet.

    Thread-locals keep their values in its `__dict__`. A registry that is keyed by greenlet, or a
    Timeout that nobody cancelled, holds a reference to it.
    """
    return len(vars(greenlet)), sys.getrefcount(greenlet), weakref.getweakrefcount(greenlet)
