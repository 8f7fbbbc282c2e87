"""Keeping the effects of a relay in a web worker to half of each connection pool.

A bound on the effects themselves would also hold back those that need no database.
"""

from __future__ import annotations

from collections import Counter
from contextvars import ContextVar
from typing import Any
from weakref import WeakSet

import gevent
from gevent import monkey
from gevent.event import Event
from sqlalchemy import event
from sqlalchemy.engine import Engine
from sqlalchemy.pool import QueuePool

from ..._greenlets.threads import native_sleep

_native_rlock = monkey.get_original("_thread", "RLock")
_native_thread_id = monkey.get_original("_thread", "get_ident")
_HOLDER = "airlock_green.holder"
_shared: WeakSet[Engine] = WeakSet()


class _Effect:
    def __init__(self, task: str) -> None:
        self.task = task
        self.thread = _native_thread_id()
        #: Otherwise it has a thread to itself.
        self.is_on_a_hub = isinstance(gevent.getcurrent(), gevent.Greenlet)


_effect: ContextVar[_Effect | None] = ContextVar("airlock_green.pool_share", default=None)


def start_effect(task: str) -> None:
    """From here on, the connections that this Context takes count as one effect's."""
    if _shared:
        _effect.set(_Effect(task))


def share_pool(engine: Engine) -> None:
    if engine not in _shared:
        _shared.add(engine)
        _install(engine)
        event.listen(engine, "engine_disposed", _install)  # That gives it a new pool.


def _install(engine: Engine) -> None:
    pool: Any = engine.pool
    if isinstance(pool, QueuePool) and "connect" not in vars(pool):
        overflow = pool._max_overflow  # noqa: SLF001
        if overflow >= 0 and pool.size():  # Else it has no limit.
            PoolQuota(pool, max(1, (pool.size() + overflow) // 2))


class PoolQuota:
    """Lets only `most` effects hold connections of the pool at once."""

    def __init__(self, pool: Any, most: int) -> None:
        self._most = most
        #: One task leaves a connection for the others, so that it cannot stop them by hanging.
        self._most_of_a_task = max(1, most - 1)
        #: Each effect that is admitted, with its count of connections. A second connection needs
        #: no turn, or effects that each hold one could wait for each other for ever.
        self._holders: Counter[_Effect] = Counter()
        #: Reentrant, since the garbage collector may give a connection back at any point.
        self._lock = _native_rlock()
        self._freed = Event()
        # SQLAlchemy has no event before a checkout, and after it the connection is taken.
        self._connect, pool.connect = pool.connect, self.connect
        event.listen(pool, "checkin", _give_back)
        event.listen(pool, "detach", _give_back)

    def connect(self) -> Any:
        effect = _effect.get()
        if effect is None or effect.thread != _native_thread_id():
            return self._connect()
        while not self._admit(effect):
            if effect.is_on_a_hub:
                self._freed.wait()
            else:
                native_sleep(0.005)
        try:
            connection = self._connect()
        except BaseException:
            self.release(effect)
            raise
        connection.record_info[_HOLDER] = self, effect
        return connection

    def _admit(self, effect: _Effect) -> bool:
        with self._lock:
            if effect not in self._holders:
                of_task = sum(each.task == effect.task for each in list(self._holders))
                if len(self._holders) >= self._most or of_task >= self._most_of_a_task:
                    return False
            self._holders[effect] += 1
            return True

    def release(self, effect: _Effect) -> None:
        with self._lock:
            self._holders[effect] -= 1
            if self._holders[effect]:
                return
            del self._holders[effect]
        if effect.is_on_a_hub:
            freed, self._freed = self._freed, Event()
            freed.set()


def _give_back(connection: object, record: Any) -> None:
    holder = record.record_info.pop(_HOLDER, None)
    if holder is not None:
        quota, effect = holder
        quota.release(effect)
