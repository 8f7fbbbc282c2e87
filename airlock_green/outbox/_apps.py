"""The apps that use one outbox, and the database of each."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, cast
from weakref import WeakKeyDictionary

import sqlalchemy as sa
from sqlalchemy.engine import URL, Engine
from sqlalchemy.pool import QueuePool

from .._core import Host
from .._errors import UsageError
from .._flask_sqlalchemy import engines_of, is_extension
from .._process import PerProcess
from ..db._writes import is_in_memory
from ._hosts import OutboxHost, all_hosts
from ._sql.database import Database, is_same, open_engine
from ._sql.insert import Writer
from ._sql.notify import Waker
from ._sql.table import NAME, make_table

_numbers = itertools.count(1)


class Store:
    """A database, with what writes to it."""

    def __init__(self, engine: Engine, schema: str | None) -> None:
        self.database = Database(engine, schema)
        self.waker = Waker(self.database)
        self._writer: Writer | None = None
        #: The same database, through a pool of its own. The app's may hold connections from before
        #: a fork, and callers that each hold one of its connections could all wait for a second.
        self.for_unscoped_calls = PerProcess(lambda: Store(_with_own_pool(engine), schema))
        #: It is set on such a store, since only its first call asks whether a relay is alive.
        self.has_stored_a_call = False

    @property
    def writer(self) -> Writer:
        table = self.database.table
        if self._writer is None or self._writer.table is not table:
            self._writer = Writer(self.database, table)
        return self._writer


def _with_own_pool(engine: Engine) -> Engine:
    if is_in_memory(engine):  # A second connection would be a second database.
        return engine
    pool: Any = engine.pool
    if isinstance(pool, QueuePool):
        pool = QueuePool(
            pool._creator,  # noqa: SLF001
            pool_size=2,  # One for a row, and one for the notification that follows it.
            max_overflow=0,
            timeout=pool.timeout(),
            use_lifo=True,
            pre_ping=True,  # These may be idle for days.
            dialect=engine.dialect,
            _dispatch=pool.dispatch,
        )
    else:
        pool = pool.recreate()
    return Engine(
        pool, engine.dialect, engine.url, execution_options=engine.get_execution_options()
    )


class Apps:
    """`source` is an Engine or a URL, or a Flask-SQLAlchemy object that has one for each app."""

    def __init__(self, source: Any, schema: str | None) -> None:
        self._db: Any = None
        self._fixed: Store | None = None
        #: In the order of their arrival. It is weak, so that the apps of tests can be collected.
        self._hosts: WeakKeyDictionary[OutboxHost, None] = WeakKeyDictionary()
        #: For the same reason, each engine keeps its own `Store`, as an attribute of this name.
        self._store_attribute = f"_airlock_green_store_{next(_numbers)}"
        metadata = sa.MetaData()
        if isinstance(source, Engine | URL | str):
            engine = source if isinstance(source, Engine) else open_engine(source)
            self._fixed = Store(engine, schema)
        elif is_extension(source):
            self._db = source
            metadata = getattr(source, "metadata", metadata)  # Flask-SQLAlchemy-Lite has none.
        else:
            raise TypeError(
                f"Outbox takes a SQLAlchemy Engine or a URL, or a Flask-SQLAlchemy object, not "
                f"{type(source).__name__}"
            )
        self._schema = schema = schema or metadata.schema
        known = metadata.tables.get(f"{schema}.{NAME}" if schema else NAME)
        self.table = make_table(metadata, schema) if known is None else known

    def add(self, host: OutboxHost) -> None:
        """Let this outbox's relays run the effects of `host`'s app in that app."""
        self._hosts[host] = None
        all_hosts.add(host)

    def of(self, host: Host | None) -> OutboxHost | None:
        """`host`, if it has been added."""
        known = cast(OutboxHost, host)
        return known if host is not None and known in self._hosts else None

    def using(self, store: Store) -> list[OutboxHost]:
        """The hosts whose rows are in `store`: the current one, and then the newest first."""
        found = []
        newest_first = list(self._hosts)[::-1]
        for host in sorted(newest_first, key=lambda each: not each.is_current()):
            with suppress(UsageError):
                if is_same(self.store(host).database.engine, store.database.engine):
                    found.append(host)
        return found

    def store(self, host: Host | None = None) -> Store:
        """That of `host`'s app, else of the current app, else of the only one."""
        if self._fixed is not None:
            return self._fixed
        binds = self._binds_here() if host is None else _binds_of(cast(OutboxHost, host))
        engine = _choose_engine(binds)
        store: Store | None = vars(engine).get(self._store_attribute)
        if store is None:
            store = vars(engine)[self._store_attribute] = Store(engine, self._schema)
        return store

    def _binds_here(self) -> Mapping[str | None, Engine]:
        binds = engines_of(self._db)
        if binds:
            return binds
        hosts = list(self._hosts)
        candidates = [host for host in hosts if host.is_current()] or hosts
        if len(candidates) != 1:
            raise UsageError(
                "This outbox uses the engine of the current app, and there is none. Is this "
                "inside `with app.app_context():`, and was db.init_app() called? For a command, "
                "use `flask airlock`."
            )
        return _binds_of(candidates[0])


def _binds_of(host: OutboxHost) -> Mapping[str | None, Engine]:
    binds = host.binds()
    if not binds:
        raise UsageError(
            f"The outbox finds no engine in the app {host.name!r}. Was db.init_app() called?"
        )
    return binds


def _choose_engine(binds: Mapping[str | None, Engine]) -> Engine:
    if None in binds:
        return binds[None]
    first, *others = binds.values()
    if not all(is_same(first, each) for each in others):
        raise UsageError(
            "The app has several named binds and no default one, so the outbox cannot tell where "
            "its table is. Give the URL of one of them as the default, too."
        )
    return first
