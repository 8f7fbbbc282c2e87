"""A relay's own connections. They are outside the app's pool, which its effects may use up."""

from __future__ import annotations

import math
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import gevent
import sqlalchemy as sa
from gevent import monkey
from sqlalchemy.engine import Connection

from ..._errors import UsageError
from ..._greenlets.hub import is_patched
from ..._greenlets.threads import Threads, native_lock
from ..._process import OwnerProcess, call_after_fork
from ...db._writes import driver_of, how_it_blocks
from .._sql.database import Database
from .._sql.table import explained, suppress_lock_conflict

T = TypeVar("T")

#: However short the lease is, the database gets this many seconds to answer.
SHORTEST_DEADLINE = 2.0
_COOPERATIVE_DRIVERS = ("psycopg", "psycopg2", "pymysql", "pg8000")
#: Seconds between the looks at the deadlines.
TICK = 0.1

_native_socket = monkey.get_original("socket", "socket")


class RelayConnection:
    """Runs steps in the database, each within a deadline, and connects whenever it has to.

    A driver that would block the hub is called on a thread, so that no wait can outlast a stop.
    """

    def __init__(self, database: Database, lease: float, watchdog: Watchdog) -> None:
        self._database = database
        self._lease = lease
        self._watchdog = watchdog
        # A third, so that a relay can connect again and renew before its leases end.
        self._deadline = max(lease / 3, SHORTEST_DEADLINE)
        self._threads = Threads() if _blocks_the_hub(database) else None
        #: None until the first step, and after a failure.
        self.link: Link | None = None

    @property
    def is_open(self) -> bool:
        link = self.link
        return link is not None and link.is_open

    @property
    def is_direct(self) -> bool:
        return self.link is not None and self.link.is_direct

    def run(self, step: Callable[..., T], *args: Any) -> T:
        """Return ``step(link, *args)``, which is repeated if it meets a lock.

        After any other failure the connection is dropped. That raises a SQLAlchemyError, whatever
        the driver raised, or a UsageError if the table is missing.
        """
        if self.link is None:
            self.link = Link(self._database, self._lease)
        return self.within_deadline(partial(self.link.run, step, args))

    def within_deadline(self, function: Callable[[], T]) -> T:
        """As `run`, for a function that waits for the database on a connection of its own."""
        if self._threads is not None:
            function = partial(self._threads.call, function)
        try:
            return self._watchdog.call(self._deadline, function)
        except BaseException as error:
            self.disconnect()
            is_known = isinstance(error, sa.exc.SQLAlchemyError | UsageError)
            if is_known or not isinstance(error, Exception):
                raise
            raise sa.exc.OperationalError(None, None, error) from error

    def disconnect(self) -> None:
        """The next step connects again."""
        link, self.link = self.link, None
        if link is not None:
            link.close()

    def close(self) -> None:
        self.disconnect()
        if self._threads is not None:
            self._threads.close()


def _blocks_the_hub(database: Database) -> bool:
    if not database.dialect.has_server:  # The outbox has made SQLite cooperative.
        return False
    engine = database.engine
    may_cooperate = is_patched() and engine.dialect.driver in _COOPERATIVE_DRIVERS
    return not may_cooperate or how_it_blocks(engine) is not None


class Link:
    """One connection to the database, from its opening to its first failure."""

    def __init__(self, database: Database, lease: float) -> None:
        self._database = database
        #: The server ends a transaction that is idle for so long, and frees the rows that it locks.
        self._longest_idle = math.ceil(min(max(lease, SHORTEST_DEADLINE), 86_400))
        self._stack = ExitStack()
        self._in_use = native_lock()
        self._socket: DriverSocket | None = None
        self._is_closed = False
        self.is_open = False
        #: Whether it has a session of PostgreSQL to itself, with no pooler between.
        self.is_direct = False

    def run(self, step: Callable[..., T], args: tuple[Any, ...]) -> T:
        try:
            with self._in_use, explained():
                while not self._is_closed:
                    if not self.is_open:
                        self._open()
                        continue
                    with suppress_lock_conflict():
                        return step(self, *args)
                raise ConnectionAbortedError("The relay has dropped this connection")
        finally:
            if self._is_closed:  # Its thread was given up on, and has come back.
                self.close()

    def _open(self) -> None:
        dialect, apart = self._database.dialect, self._database.apart(unrecorded=True)
        self._connection = connection = self._stack.enter_context(apart)
        self.driver = driver_of(connection)
        if dialect.has_server:
            self._stack.callback(connection.invalidate)  # A rollback might wait for ever.
            self._socket = DriverSocket.of(self.driver)
        with connection.begin():
            self.is_direct = dialect.prepare_for_relay(connection, self._longest_idle)
        self.is_open = True

    def close(self) -> None:
        """Wait for nothing. If a thread is using the connection, that thread closes it."""
        self._is_closed, self.is_open = True, False
        if self._in_use.acquire(False):
            try:
                with suppress(Exception):
                    self._stack.close()
                if self._socket is not None:
                    self._socket.close()
            finally:
                self._in_use.release()
        elif self._socket is not None:
            self._socket.shut_down()

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        connection, dialect = self._connection, self._database.dialect
        self._set_autocommit(False)
        try:
            with connection.begin():
                if not self.is_direct:
                    dialect.begin_for_relay(connection, self._database.table, self._longest_idle)
                yield connection
        finally:
            dialect.release_locks(connection)

    def statements(self) -> AbstractContextManager[Connection]:
        """For work that need not be atomic, where BEGIN and COMMIT would triple the round trips."""
        return self.reading() if self.is_direct else self.transaction()

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """For queries that lock nothing. It takes no write lock, and sends no BEGIN."""
        self._set_autocommit(True)
        with self._connection.begin():
            yield self._connection

    def _set_autocommit(self, is_on: bool) -> None:
        # With psycopg2, a change may take a round trip.
        if self._database.knows_driver and self.driver.autocommit != is_on:
            self.driver.autocommit = is_on


class _Overdue(BaseException):
    """Not an Exception, so that no driver takes it for an error of its socket."""


class Watchdog:
    """Deadlines for a relay's waits, by a clock that stands still while the hub is blocked.

    A plain Timeout would fire after an effect had blocked the hub, though the answer had long
    arrived. While it is entered, it ticks in this thread's hub. `on_tick` must not wait.
    """

    def __init__(self, on_tick: Callable[[], None] = lambda: None) -> None:
        self._on_tick = on_tick
        self._owner = OwnerProcess()
        #: Seconds for which the hub has run, and when it last did by `time.monotonic()`.
        self.hub_time = 0.0
        self.ticked_at = time.monotonic()
        #: By `time.monotonic()`, when every wait ends, however much time it has left.
        self.cut_off = math.inf
        #: Each waiting greenlet, with its deadline in hub time.
        self._deadlines: dict[Any, float] = {}

    def __enter__(self) -> Watchdog:
        self._timer = gevent.get_hub().loop.timer(TICK, TICK)
        self._timer.start(self._tick)
        return self

    def __exit__(self, *_: object) -> None:
        self._timer.close()

    def call(self, seconds: float, wait: Callable[[], T]) -> T:
        """Return ``wait()``, or interrupt it after `seconds` and raise TimeoutError."""
        greenlet, started = gevent.getcurrent(), time.monotonic()
        self._deadlines[greenlet] = self.hub_time + seconds
        try:
            return wait()
        except _Overdue:
            raise TimeoutError(f"no answer for {time.monotonic() - started:.1f} s") from None
        finally:
            del self._deadlines[greenlet]

    def _tick(self) -> None:
        if not self._owner.is_current:
            self._timer.stop()
            return
        now = time.monotonic()
        self.hub_time += min(now - self.ticked_at, 3 * TICK)
        self.ticked_at = now
        self._on_tick()
        for greenlet in list(self._deadlines):
            deadline = self._deadlines.get(greenlet)
            # Again at each tick, since a driver that cleans up may begin another wait.
            if deadline is not None and (self.hub_time > deadline or now > self.cut_off):
                greenlet.throw(_Overdue())


class DriverSocket:
    """The socket under a driver's connection: to end a wait on it, and to cut a fork off.

    It has a descriptor of its own, since the driver may close its one at any time, and that number
    may then be used again.
    """

    def __init__(self, descriptor: int) -> None:
        self._drivers_descriptor = descriptor
        self._socket: socket.socket = _native_socket(fileno=os.dup(descriptor))
        _open_sockets.add(self)

    @classmethod
    def of(cls, driver: Any) -> DriverSocket | None:
        holder = getattr(driver, "_sock", driver)  # PyMySQL has no fileno().
        try:
            return cls(holder.fileno())
        except (AttributeError, OSError):
            return None

    def shut_down(self) -> None:
        """End any wait on it, in any thread."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        _open_sockets.discard(self)
        self._socket.close()

    def leave_to_parent(self) -> None:
        """In a forked child, give the driver a socket that leads nowhere."""
        with suppress(OSError), _native_socket(socket.AF_UNIX, socket.SOCK_DGRAM) as nowhere:
            if os.path.sameopenfile(self._drivers_descriptor, self._socket.fileno()):
                os.dup2(nowhere.fileno(), self._drivers_descriptor, inheritable=False)
        self.close()


_open_sockets: set[DriverSocket] = set()


def _leave_sockets_to_parent() -> None:
    """A child would keep the parent's connections open after its death, or end them at its own."""
    for each in list(_open_sockets):
        each.leave_to_parent()


call_after_fork(_leave_sockets_to_parent)
