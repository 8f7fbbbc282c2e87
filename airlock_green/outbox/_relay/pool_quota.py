"""Keeping the effects of a relay in a web worker to half of each connection pool.

A bound on the effects themselves would also hold back those that need no database.
"""

from __future__ import annotations

from collections import Counter
from contextvars import ContextVar
from typing import Any
from weakref import WeakSet

import gevent
from gevent.event import Event
from sqlalchemy import event
from sqlalchemy.engine import Engine
from sqlalchemy.pool import QueuePool

_HOLDER = "airlock_green.holder"
_shared: WeakSet[Engine] = WeakSet()


class _Effect:
    def __init__(self, task: str) -> None:
        self.task = task
        self.hub = gevent.get_hub()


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
    def __init__(self, pool: Any, limits: int) -> None:
        self._limits = limits
        #: One task leaves a place for the others, so that it cannot stop them by hanging.
        self._places_of_a_task = max(1, limits - 1)
        #: Each effect that has a place, with its count of connections. A second connection needs
        #: no place, or effects that each hold one could wait for each other for ever.
        self._holders: Counter[_Effect] = Counter()
        self._freed = Event()
        # SQLAlchemy has no event before a checkout, and after it the connection is taken.
        self._connect, pool.connect = pool.connect, self.connect
        event.listen(pool, "checkin", _give_back)
        event.listen(pool, "detach", _give_back)

    def connect(self) -> Any:
        effect = _effect.get()
        if effect is None or effect.hub is not gevent.get_hub():
            return self._connect()
        while effect not in self._holders and not self._has_place(effect.task):
            self._freed.wait()
        self._holders[effect] += 1
        try:
            connection = self._connect()
        except BaseException:
            self.release(effect)
            raise
        connection.record_info[_HOLDER] = self, effect
        return connection

    def _has_place(self, task: str) -> bool:
        of_task = sum(effect.task == task for effect in self._holders)
        return len(self._holders) < self._limits and of_task < self._places_of_a_task

    def release(self, effect: _Effect) -> None:
        self._holders[effect] -= 1
        if not self._holders[effect]:
            del self._holders[effect]
            freed, self._freed = self._freed, Event()
            freed.set()


def _give_back(connection: object, record: Any) -> None:
    if holder := record.record_info.pop(_HOLDER, None):
        share, effect = holder
        share.release(effect)
