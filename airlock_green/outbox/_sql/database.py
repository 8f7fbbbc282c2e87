"""One engine, and the place in its database where the table is."""

from __future__ import annotations

import os
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext
from contextvars import Context
from functools import partial
from typing import Any

import sqlalchemy as sa
from sqlalchemy.engine import URL, Connection, Engine, make_url

from ..._core.errors import needs_extra
from ...db._drivers import warn_if_blocking
from ...db._sqlalchemy import driver_of
from ...db._sqlite import cooperative_sqlite, is_in_memory
from .._flask import current_app
from .table import KINDS, NAME, code_of, explained, kind_of, make_table

_DEFAULT_DRIVERS = {"postgresql": "psycopg", "mysql": "pymysql", "mariadb": "pymysql"}
#: Keys of a pooled connection's `info`.
_USES, _IS_DIRECT = "airlock_green.uses", "airlock_green.is_direct"
#: A connection that has been used this often lasts long enough to gain from prepared statements.
_WORTH_ASKING = 5
_FIND_SCHEMA = f"""
SELECT current_schema(), (
    SELECT nspname FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
    WHERE pg_class.oid = to_regclass('{NAME}'))
"""


def open_engine(source: URL | str) -> Engine:
    url = make_url(source)
    kind = _check_kind(url.get_backend_name())
    driver = _DEFAULT_DRIVERS.get(url.drivername)
    if driver == "psycopg" and sa.__version__.startswith("1."):
        driver = "psycopg2"  # SQLAlchemy 1.4 knows no psycopg 3.
    if driver:
        url = url.set(drivername=f"{url.drivername}+{driver}")
    arguments = {"prepare_threshold": None} if url.drivername.endswith("+psycopg") else {}
    with needs_extra("sqlalchemy" if kind == "sqlite" else kind):
        engine = sa.create_engine(url, pool_pre_ping=kind != "sqlite", connect_args=arguments)
    if hasattr(os, "register_at_fork") and not is_in_memory(engine):
        os.register_at_fork(after_in_child=partial(_forget_connections, weakref.ref(engine)))
    return engine


def _forget_connections(reference: weakref.ref[Engine]) -> None:
    if engine := reference():
        engine.pool = engine.pool.recreate()  # The old ones are the parent's, so none is closed.


def _check_kind(name: str) -> str:
    if kind_of(name) not in KINDS:
        raise ValueError(
            f"The outbox supports SQLite and PostgreSQL, MySQL and MariaDB, not {name}"
        )
    return kind_of(name)


def identity(engine: Engine) -> tuple[object, ...]:
    """What must agree between two engines. Hosts and ports may differ, as behind a pooler."""
    name = engine.url.database
    if is_in_memory(engine):
        return (engine.pool,)
    if engine.dialect.name == "sqlite":
        name = os.path.realpath(str(name).removeprefix("file:"))
    return kind_of(engine.dialect.name), name


def is_same(one: Engine, other: Engine) -> bool:
    """Whether they surely lead to one database."""
    if one.pool is other.pool:
        return True
    places = {(each.url.host, each.url.port, each.url.query.get("host")) for each in (one, other)}
    return len(places) == 1 and identity(one) == identity(other)


def is_direct(connection: Connection) -> bool:
    """Whether no pooler is between psycopg and PostgreSQL. One makes up the process id."""
    pid = connection.exec_driver_sql("SELECT pg_backend_pid()").scalar_one()
    return bool(pid == driver_of(connection).info.backend_pid)


@contextmanager
def unprepared(connection: Connection) -> Iterator[None]:
    """Keep psycopg from preparing statements, which fails behind PgBouncer in transaction mode."""
    driver, known = driver_of(connection), connection.info
    threshold = getattr(driver, "prepare_threshold", None)
    if threshold is None or known.get(_IS_DIRECT):
        yield
        return
    driver.prepare_threshold = None
    try:
        yield
        known[_USES] = known.get(_USES, 0) + 1
        if known[_USES] == _WORTH_ASKING:
            known[_IS_DIRECT] = is_direct(connection)
    finally:
        driver.prepare_threshold = threshold


def _as_no_tenant(call: Callable[[], Any]) -> Any:
    """Call where a listener of the app's finds no tenant: not in `g`, nor in a thread-local."""
    app, outcome = current_app(), Future[Any]()

    def run() -> None:
        try:
            with nullcontext() if app is None else app.app_context():
                result = call()
            outcome.set_result(result)
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=Context().run, args=[run], daemon=True).start()
    except RuntimeError:  # No thread starts while the interpreter exits.
        return call()
    return outcome.result()


class Database:
    """Every statement names the table's schema, so a tenant's search path cannot divert it."""

    def __init__(self, engine: Engine, schema: str | None) -> None:
        self.kind = _check_kind(engine.dialect.name)
        self.engine = cooperative_sqlite(engine)
        self.identity = identity(engine)
        #: Whether it is a driver of PostgreSQL's whose own API the outbox can use.
        self.knows_driver = engine.dialect.driver in ("psycopg", "psycopg2")
        translated = engine.get_execution_options().get("schema_translate_map") or {}
        self._schema = schema or translated.get(None)
        self._table: sa.Table | None = None

    @property
    def table(self) -> sa.Table:
        if self._table is not None:
            return self._table
        schema, is_settled = self._find_schema()
        table = make_table(sa.MetaData(), schema)
        if is_settled:
            self._table = table
        return table

    def _find_schema(self) -> tuple[str | None, bool]:
        if self._schema or self.kind != "postgresql":
            default = "main" if self.kind == "sqlite" else self.engine.url.database
            return self._schema or default, True
        current, found = _as_no_tenant(self._ask_for_schema)
        return found or current, found is not None

    def _ask_for_schema(self) -> Any:
        with self.apart() as connection, connection.begin():
            return connection.exec_driver_sql(_FIND_SCHEMA).one()

    def create_table(self) -> None:
        table = self.table
        # Not from the pool: under --preload, the workers would inherit the connection.
        with explained(), self.apart() as connection, connection.begin():
            if self.kind == "postgresql":
                connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock(hashtext('{NAME}'))")
                table.create(connection, checkfirst=True)
            else:
                connection.execute(sa.schema.CreateTable(table, if_not_exists=True))
                for index in table.indexes:
                    self._create_index(connection, index)
        self._table = table

    def _create_index(self, connection: Connection, index: sa.Index) -> None:
        try:  # MySQL has no IF NOT EXISTS for an index.
            connection.execute(sa.schema.CreateIndex(index, if_not_exists=self.kind == "sqlite"))
        except sa.exc.DBAPIError as error:
            if code_of(error) != 1061:
                raise

    @contextmanager
    def begin(self) -> Iterator[Connection]:
        """A transaction on a connection of the app's pool."""
        warn_if_blocking(self.engine)
        with explained(), self.engine.connect() as taken:
            connection = self._read_committed(taken)
            with connection.begin(), unprepared(connection):
                yield connection

    @contextmanager
    def apart(self) -> Iterator[Connection]:
        """A new connection that takes no place in the app's pool, and waits for none."""
        warn_if_blocking(self.engine)
        if is_in_memory(self.engine):  # A second connection would be a second database.
            with self.engine.connect() as connection:
                yield connection
            return
        pool = self.engine.pool.recreate()
        try:
            # Only an Engine turns the driver's failure to connect into a SQLAlchemy error.
            with Engine(pool, self.engine.dialect, self.engine.url).connect() as bare:
                with Connection(self.engine, bare.connection) as connection:
                    with unprepared(connection):
                        yield self._read_committed(connection)
        finally:
            pool.dispose()

    def _read_committed(self, connection: Connection) -> Connection:
        """SKIP LOCKED needs this level, whatever the app has chosen."""
        if self.kind == "sqlite":
            return connection
        if self.kind == "postgresql":  # A ``checkout`` listener may have begun a transaction.
            driver_of(connection).rollback()
        return connection.execution_options(isolation_level="READ COMMITTED")
