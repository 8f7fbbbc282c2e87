"""The outbox: a registry of tasks, and an executor that stores intents as rows."""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol, TypeVar, overload
from uuid import uuid4

import gevent
import sqlalchemy as sa
from gevent.event import Event
from sqlalchemy.orm import Session

from .._core.errors import UsageError, check_count, needs_extra
from .._core.executor import BatchExecutor, check_executor, run_inline
from .._core.intent import Executor, Intent, JobContext
from .._core.naming import dotted_names
from .._core.outcome import Report, logger
from .._greenlets.hub import at_exit, hub_will_run
from ..db._drivers import warn_if_blocking
from ..db._sqlite import cooperative_sqlite, is_in_memory
from ..db._storing import Stored, TransactionalExecutor
from ..executors._publishing import unpack
from . import _codec, _letters
from ._courier import Courier, RelayOptions
from ._relay import LONGEST_PAUSE, Relay
from ._table import FORMAT, clock, explained, make_table

F = TypeVar("F", bound=Callable[..., Any])


class _Flag(Protocol):
    def is_set(self) -> bool: ...


class Outbox(TransactionalExecutor):
    """An executor whose effects survive a crash: each is delivered at least once by a relay.

    `executor` is where the relay sends them; by default it calls them. A SQLite engine is passed
    through `airlock_green.db.cooperative_sqlite`.
    """

    def __init__(
        self,
        engine_or_url: sa.Engine | sa.URL | str,
        executor: Executor | None = None,
        *,
        max_payload: int = 1024 * 1024,
    ) -> None:
        check_count("max_payload", max_payload)
        if executor is not None:
            check_executor(executor)
        if isinstance(executor, BatchExecutor):
            raise TypeError(
                f"The relay cannot send to a {type(executor).__name__}: it would delete a row "
                f"before its effect had run. Leave executor out, or give it a task queue's."
            )
        self._engine = _open(engine_or_url)
        self._executor = run_inline if executor is None else executor
        self._max_payload = max_payload
        self._tasks: dict[str, Callable[..., Any]] = {}
        self._names: dict[object, str] = {}
        self._relay_pid: int | None = None
        #: For migrations, on a MetaData of its own.
        self.table = make_table()
        now = clock(self._engine)
        self._insert = sa.insert(self.table).values(
            version=FORMAT,
            created_at=now,
            due_at=sa.case((sa.bindparam("is_head", type_=sa.Boolean), now)),
            attempts=0,
            lapsed=False,
        )

    def create_table(self) -> None:
        """Create the table if it is missing. Safe when several workers do so at once."""
        with self._begin() as connection:
            if not is_in_memory(self._engine):
                connection.detach()  # Under --preload, the workers would inherit it from the pool.
            if connection.dialect.name == "postgresql":
                connection.execute(
                    sa.text("SELECT pg_advisory_xact_lock(hashtext('airlock_outbox'))")
                )
            else:
                connection.execute(sa.schema.CreateTable(self.table, if_not_exists=True))
                for index in self.table.indexes:
                    connection.execute(sa.schema.CreateIndex(index, if_not_exists=True))
            self.table.create(connection, checkfirst=True)

    @overload
    def task(self, fn: F, /, name: str | None = None) -> F: ...
    @overload
    def task(self, /, *, name: str | None = None) -> Callable[[F], F]: ...
    def task(self, fn: Any = None, /, name: str | None = None) -> Any:
        """Register a task under `name`, by default its import path, and return it unchanged.

        Rows are written with a task's first name. A second one lets old rows find a moved task.
        """
        if fn is None:
            return partial(self.task, name=name)
        if not callable(fn):
            raise TypeError(f"A task must be callable, not {fn!r}. Give a name as name=...")
        if name is None:
            name = dotted_names(fn)[0]
            if "<lambda>" in name or isinstance(fn, partial):
                raise UsageError("A lambda or a partial has no name of its own: give it name=...")
        if not (isinstance(name, str) and name and name.isprintable()):
            raise ValueError(f"A task's name must be printable text, not {name!r}")
        if self._tasks.setdefault(name, fn) != fn:
            raise UsageError(f"Another task is registered as {name!r}. Give this one name=...")
        self._names.setdefault(_key(fn), name)
        return fn

    def relay(self, once: bool = False, *, stop: _Flag | None = None, **options: Any) -> int:
        """Deliver effects until the Event `stop` is set; with `once`, until none is due.

        Returns how many it delivered. The options are those of `RelayOptions`.
        """
        chosen = RelayOptions(**options)
        warn_if_blocking(self._engine)
        courier = Courier(self._tasks, self._executor, chosen)
        relay = Relay(self._engine, self.table, courier, chosen)
        relay.run(once, lambda: stop is not None and stop.is_set())
        return courier.delivered

    def start_relay(self, **options: Any) -> None:
        """Run a relay on a greenlet until this process exits, unless one is running already."""
        grace = RelayOptions(**options).grace
        if self._relay_pid == os.getpid():
            return
        if not hub_will_run():
            raise UsageError(
                "No gevent hub runs in this process, so a relay here would deliver nothing. Use "
                "gunicorn's gevent worker, or run the relay as a command."
            )
        self._relay_pid = os.getpid()
        stop = Event()

        def keep_relaying() -> None:
            while not stop.is_set():
                try:
                    self.relay(stop=stop, **options)
                except Exception:
                    logger.exception("The relay failed, and starts again")
                    stop.wait(LONGEST_PAUSE)

        def finish() -> None:
            stop.set()
            greenlet.join(grace + LONGEST_PAUSE)

        greenlet = gevent.spawn(keep_relaying)
        at_exit(finish)

    def status(self) -> _letters.Status:
        with self._begin() as connection:
            return _letters.status(connection, self.table)

    def dead_letters(self, limit: int | None = None) -> list[_letters.DeadLetter]:
        """The effects that the relay has given up on, oldest first."""
        with self._begin() as connection:
            return _letters.dead_letters(connection, self.table, limit)

    def retry(self, ids: Collection[str] | None = None) -> int:
        """Make dead letters pending again, by default all. Returns how many."""
        with self._begin() as connection:
            return _letters.retry(connection, self.table, ids)

    def purge(self, ids: Collection[str] | None = None) -> int:
        """Delete dead letters, by default all. Returns how many."""
        with self._begin() as connection:
            return _letters.purge(connection, self.table, ids)

    def __call__(self, intent: Intent) -> None:
        self._store_alone([intent])

    def _accept(self, intents: list[Intent], report: Report, context: JobContext | None) -> None:
        try:
            self._store_alone(intents)
        except BaseException as error:
            for intent in intents:
                report.failed(intent, error)
            raise
        for intent in intents:
            report.dispatched(intent)

    def _store_alone(self, intents: list[Intent]) -> None:
        rows = self._rows(intents)
        with self._begin() as connection:
            connection.execute(self._insert, rows)

    def _connection_in(self, session: Session, intent: Intent) -> sa.Connection:
        engine = session.get_bind(clause=self._insert).engine
        if _database(engine) != _database(self._engine):
            raise UsageError(
                f"The session uses {engine.url!r} and the outbox {self._engine.url!r}, so no relay "
                f"would see the rows. Give the Outbox the session's engine."
            )
        return session.connection({"clause": self._insert})

    def _store_in(self, connection: sa.Connection, intents: list[Intent]) -> Stored:
        with explained():
            connection.execute(self._insert, self._rows(intents))
        return Stored((), lambda: None)

    def _rows(self, intents: list[Intent]) -> list[dict[str, object]]:
        chain = uuid4().hex
        return [
            {
                "chain": chain,
                "position": position,
                "is_head": not position,
                **self._describe(intent),
            }
            for position, intent in enumerate(intents)
        ]

    def _describe(self, intent: Intent) -> dict[str, object]:
        task, args, kwargs = intent.task, intent.args, intent.kwargs
        if _key(task) not in self._names:
            task, args, kwargs = unpack(intent)
        if (name := self._names.get(_key(task))) is None:
            raise UsageError(
                f"The outbox cannot store {intent.name}: it is not registered. Decorate it with "
                f"@outbox.task, above any other decorator."
            )
        payload = _codec.encode(intent, args, kwargs)
        if len(payload) > self._max_payload:
            raise UsageError(
                f"The outbox cannot store {intent.name}: its payload has {len(payload)} bytes, "
                f"over max_payload={self._max_payload}. Store the data elsewhere and pass its id."
            )
        return {"delivery_id": str(uuid4()), "task": name, "payload": payload}

    @contextmanager
    def _begin(self) -> Iterator[sa.Connection]:
        warn_if_blocking(self._engine)
        with explained(), self._engine.begin() as connection:
            yield connection


def _key(task: object) -> object:
    return task if task.__hash__ is not None else id(task)


def _database(engine: sa.Engine) -> tuple[object, ...]:
    """What must agree between two engines. Hosts and ports may differ, as behind a pooler."""
    name = engine.url.database
    if is_in_memory(engine):
        return (engine.pool,)
    if engine.dialect.name == "sqlite":
        name = os.path.realpath(str(name).removeprefix("file:"))
    return engine.dialect.name, name


def _open(source: sa.Engine | sa.URL | str) -> sa.Engine:
    if not isinstance(source, sa.Engine | sa.URL | str):
        raise TypeError(f"Outbox takes a SQLAlchemy Engine or a URL, not {type(source).__name__}")
    url = source.url if isinstance(source, sa.Engine) else sa.make_url(source)
    if url.get_backend_name() not in ("sqlite", "postgresql"):
        raise ValueError(f"The outbox supports SQLite and PostgreSQL, not {url.get_backend_name()}")
    if isinstance(source, sa.Engine):
        engine = source
    else:
        if url.drivername == "postgresql":
            url = url.set(drivername="postgresql+psycopg")
        with needs_extra("postgresql"):
            engine = sa.create_engine(url, pool_pre_ping=url.get_backend_name() != "sqlite")
        if hasattr(os, "register_at_fork") and not is_in_memory(engine):
            os.register_at_fork(after_in_child=partial(_forget_connections, weakref.ref(engine)))
    if engine.dialect.name == "sqlite":
        return cooperative_sqlite(engine)
    # SKIP LOCKED needs this level, whatever the app has chosen for its own work.
    return engine.execution_options(isolation_level="READ COMMITTED")


def _forget_connections(reference: weakref.ref[sa.Engine]) -> None:
    if engine := reference():
        engine.dispose(close=False)  # They are the parent's.
