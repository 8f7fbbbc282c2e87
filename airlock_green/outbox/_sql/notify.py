"""Waking the relays after a commit: those of this process directly, and others by NOTIFY.

All of it may fail, or come late, and nothing is lost: a relay also polls.
"""

from __future__ import annotations

import atexit
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import gevent
from sqlalchemy.pool import NullPool, QueuePool

from ..._greenlets.hub import hub_will_run, is_patched
from ..._greenlets.threads import native_lock, start_native_thread
from ..._process import OwnerProcess, PerProcess
from ..._reporting import logger
from ...db._writes import unpooled
from .database import Database
from .table import NAME

#: A process may send `_BURST` notifications at once, and from then on one in `_PERIOD` seconds.
_BURST, _PERIOD = 10, 0.008


class LocalRelay(NamedTuple):
    database: Database
    #: Whether it could start an effect of this task at once. Any thread may ask.
    has_room: Callable[[str], bool]

    def takes(self, heads: Sequence[str], database: Database) -> bool:
        return len(heads) == 1 and self.has_room(heads[0]) and self.database.has_table_of(database)


#: The relays of this process, by the watcher that wakes each from any thread.
_relays = PerProcess(dict[Any, LocalRelay])
_sending: PerProcess[set[Waker]] = PerProcess(set)


class Waker:
    """Sends NOTIFY after the commit, not in it: there it takes a lock that all commits share."""

    def __init__(self, database: Database) -> None:
        self._database = database
        # The other pools have one connection for everybody, which is not for us to commit on.
        self._notifies = database.dialect.can_notify and isinstance(
            database.engine.pool, QueuePool | NullPool
        )
        self.is_owed = False
        #: When the next one may go.
        self._turn = -math.inf
        self._sender = PerProcess(native_lock)  # Held while one runs. Nothing ever waits for it.

    def wake(self, heads: Sequence[str] = ()) -> None:
        """Returns at once, and raises nothing.

        `heads` has the task of the first row of each chain that a commit has stored. A single chain
        is work for one relay, so no other is notified if that of this process has room for it.
        """
        is_taken = False
        for watcher, relay in list(_relays.get().items()):
            if relay.database.identity == self._database.identity:
                watcher.send()
                is_taken |= self._notifies and relay.takes(heads, self._database)
        if is_taken or not self._notifies:
            return
        self.is_owed = True
        if not self._sender.get().acquire(False):
            return
        _sending.get().add(self)
        if is_patched() and hub_will_run():
            gevent.spawn_raw(self._send_all, OwnerProcess())
        else:
            try:
                start_native_thread(self._send_all, (OwnerProcess(),))
            except RuntimeError:  # No thread starts while the interpreter exits.
                self._send_all(OwnerProcess())

    def _send_all(self, owner: OwnerProcess) -> None:
        sender, sending = self._sender.get(), _sending.get()
        while owner.is_current:  # A fork copies greenlets too.
            self._turn = max(self._turn, time.monotonic() - _BURST * _PERIOD) + _PERIOD
            self.notify()
            time.sleep(max(0, self._turn - time.monotonic()))
            if not self.is_owed:
                sending.discard(self)
                sender.release()
                # A commit on another thread may have come between the look and the release.
                if not (self.is_owed and sender.acquire(False)):
                    return
                sending.add(self)

    def notify(self) -> None:
        self.is_owed = False
        try:
            with closing(self._database.engine.raw_connection()) as connection:
                try:
                    _run_alone(unpooled(connection), f"NOTIFY {NAME}")
                except BaseException:
                    connection.invalidate()
                    raise
        except (Exception, gevent.Timeout, gevent.GreenletExit) as error:  # The sender must go on.
            logger.info("The relays were not woken, and will find the rows by polling: %s", error)


@atexit.register
def _finish_sending() -> None:
    """A script ends right after its commit."""
    deadline = time.monotonic() + 1
    while _sending.get() and time.monotonic() < deadline:
        time.sleep(0.002)


def _run_alone(driver: Any, statement: str) -> None:
    """Outside a transaction, unprepared, and unseen by the app's listeners."""
    driver.rollback()  # The pool's ping, or a listener of the app's, may have begun one.
    before, driver.autocommit = driver.autocommit, True
    with closing(driver.cursor()) as cursor:
        cursor.execute(statement, **({"prepare": False} if hasattr(driver, "pgconn") else {}))
    driver.autocommit = before


@contextmanager
def woken_locally(relay: LocalRelay, wake: Callable[[], None]) -> Iterator[None]:
    """Call `wake`, in this thread's hub, after this process's commits that store rows."""
    watcher = gevent.get_hub().loop.async_(ref=False)
    watcher.start(wake)
    relays = _relays.get()
    relays[watcher] = relay
    try:
        yield
    finally:
        del relays[watcher]
        watcher.stop()
