"""One engine, and the place in its database where the outbox's tables are."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext, suppress
from contextvars import Context
from functools import partial
from typing import Any

import sqlalchemy as sa
from sqlalchemy.engine import URL, Connection, Engine, make_url

from ..._errors import UsageError
from ..._process import call_after_fork
from ..._reporting import logger
from ..._validation import needs_extra
from ...db import cooperative_sqlite
from ...db._writes import connected, is_in_memory, warn_if_blocking
from .._hosts import current_host
from .dialect import Dialect
from .mysql import MySQL
from .postgresql import PostgreSQL, knows_driver
from .sqlite import SQLite
from .table import HOW_TO_CREATE, code_of, declare_optional_tables, explained, make_table

#: By SQLAlchemy's names for them.
_DIALECTS = {"sqlite": SQLite(), "postgresql": PostgreSQL(), "mysql": MySQL(), "mariadb": MySQL()}


def open_engine(source: URL | str) -> Engine:
    """Make an engine whose connections a forked process does not inherit."""
    url = make_url(source)
    dialect = _dialect_named(url.get_backend_name())
    with needs_extra(dialect.extra):
        engine = dialect.create_engine(url)
    if not is_in_memory(engine):
        call_after_fork(partial(_forget_connections, weakref.ref(engine)))
    return engine


def _forget_connections(reference: weakref.ref[Engine]) -> None:
    engine = reference()
    if engine is not None:
        engine.pool = engine.pool.recreate()  # The old ones are the parent's, so none is closed.


def _dialect_named(name: str) -> Dialect:
    if name not in _DIALECTS:
        raise ValueError(
            f"The outbox supports SQLite and PostgreSQL, MySQL and MariaDB, not {name}"
        )
    return _DIALECTS[name]


def identity(engine: Engine) -> tuple[object, ...]:
    """What must agree between two engines. Hosts and ports may differ, as behind a pooler."""
    if is_in_memory(engine):
        return (engine.pool,)
    dialect = _DIALECTS.get(engine.dialect.name)
    if dialect is None:  # Another bind of the app's may be on any kind of database.
        return engine.dialect.name, engine.url.database
    return dialect.name, dialect.database_name(engine)


def is_same(one: Engine, other: Engine) -> bool:
    """Whether they surely lead to one database."""
    if one.pool is other.pool:
        return True
    places = {(each.url.host, each.url.port, each.url.query.get("host")) for each in (one, other)}
    return len(places) == 1 and identity(one) == identity(other)


def _as_no_tenant(call: Callable[[], Any]) -> Any:
    """Call where a listener of the app's finds no tenant: not in `g`, nor in a thread-local."""
    host, outcome = current_host(), Future[Any]()

    def run() -> None:
        try:
            with nullcontext() if host is None else host.new_context():
                result = call()
            outcome.set_result(result)
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=Context().run, args=[run], daemon=True).start()
    except RuntimeError:  # No thread starts while the interpreter exits.
        return call()
    return outcome.result()


def _keep_out_of_records(connection: Any) -> None:
    """Stop its echo, and let the listeners that record a statement find no app to record it in.

    Flask-SQLAlchemy keeps each in `g`, for as long as the app context lives. Listeners that run
    before a statement keep their context, since one of them may need it to choose a tenant.
    """
    listeners = connection.dispatch.after_cursor_execute

    def call_outside_the_app(*args: object) -> None:
        with suppress(RuntimeError):  # That of a listener which takes `g` for granted.
            Context().run(listeners, *args)

    connection._echo = False  # noqa: SLF001 - Only a whole engine has a public switch.
    connection.dispatch.after_cursor_execute = call_outside_the_app


class Database:
    """Every statement names the tables' schema, so a tenant's search path cannot divert it."""

    def __init__(self, engine: Engine, schema: str | None) -> None:
        self.dialect = _dialect_named(engine.dialect.name)
        self.engine = cooperative_sqlite(engine)
        self.identity = identity(engine)
        #: Whether it is a driver of PostgreSQL's whose own API the outbox can use.
        self.knows_driver = knows_driver(engine)
        translated = engine.get_execution_options().get("schema_translate_map") or {}
        self._schema = schema or translated.get(None)
        self._table: sa.Table | None = None

    @property
    def table(self) -> sa.Table:
        """The table of effects. Until that exists, each use looks for its schema again."""
        if self._table is not None:
            return self._table
        schema, is_final = self._schema, True
        if schema is None:
            schema, is_final = self.dialect.find_schema(self.engine, self._ask_as_no_tenant)
        table = make_table(sa.MetaData(), schema)
        declare_optional_tables(table)
        if is_final:
            self._table = table
        return table

    @property
    def pauses(self) -> sa.Table:
        """The table of paused tasks, which the database may lack."""
        return declare_optional_tables(self.table)[0]

    @property
    def relays(self) -> sa.Table:
        """The table of the relays that are alive, which the database may lack."""
        return declare_optional_tables(self.table)[1]

    def has_table_of(self, other: Database) -> bool:
        """Whether both surely use one table of effects. It does not ask the database."""
        return self._schema == other._schema and is_same(self.engine, other.engine)

    def _ask_as_no_tenant(self, query: str, undo_tenant: str) -> Any:
        def ask(*statements: str) -> Any:
            with self.apart(unrecorded=True) as connection, connection.begin():
                results = [connection.exec_driver_sql(each) for each in statements]
                return results[-1].one()

        try:
            return _as_no_tenant(lambda: ask(query))
        except RuntimeError:
            # A listener needs the context of an app that the outbox has not been told of. Let it
            # choose its tenant here, and then undo that.
            return ask(undo_tenant, query)

    def can_read(self, connection: Connection, table: sa.Table) -> bool:
        """Whether an optional table exists and is granted. The transaction goes on either way."""
        return self.dialect.can_use(connection, table, to_write=False)

    def can_write(self, connection: Connection, table: sa.Table) -> bool:
        """As `can_read`, for INSERT, UPDATE and DELETE too."""
        return self.dialect.can_use(connection, table, to_write=True)

    def require(self, connection: Connection, table: sa.Table) -> None:
        """Raise a UsageError that names the step to take, unless `table` can be written."""
        if not self.can_write(connection, table):
            raise UsageError(
                f"The table {table.name} is missing, or the database's user has not been granted "
                f"SELECT, INSERT, UPDATE and DELETE on it. {HOW_TO_CREATE} A migration finds this "
                f"table only with Airlock(outbox=True), or after outbox.declare_tables()."
            )

    def create_table(self) -> None:
        """Create the table of effects and the optional ones, where they are missing."""
        table = self.table
        # Not from the pool: under --preload, the workers would inherit the connection.
        with explained(), self.apart() as connection:
            with connection.begin():
                self.dialect.create_tables(connection, [table])
            self._table = table
            try:
                with connection.begin():
                    self.dialect.create_tables(connection, [self.pauses, self.relays])
            except sa.exc.DBAPIError as error:
                # An app may call this at each start, as a user that owns no schema.
                if code_of(error) not in self.dialect.not_granted:
                    raise
                logger.warning(
                    "The database's user may not create the tables %s and %s, so tasks cannot be "
                    "paused and relays are not listed. Create them as a user that may.",
                    self.pauses.name,
                    self.relays.name,
                )

    @contextmanager
    def begin(self) -> Iterator[Connection]:
        """A transaction on a connection of the app's pool."""
        warn_if_blocking(self.engine)
        with explained(), connected(self.engine) as taken:
            connection = self.dialect.read_committed(taken)
            with connection.begin(), self.dialect.through_any_pooler(connection):
                yield connection

    @contextmanager
    def apart(self, *, unrecorded: bool = False) -> Iterator[Connection]:
        """A new connection that takes no place in the app's pool, and waits for none.

        With `unrecorded`, its statements stay out of the app's own log and record of queries.
        """
        with self._connect_apart() as connection:
            if unrecorded:
                _keep_out_of_records(connection)
            with self.dialect.through_any_pooler(connection):
                yield self.dialect.read_committed(connection)

    @contextmanager
    def _connect_apart(self) -> Iterator[Connection]:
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
                    yield connection
        finally:
            pool.dispose()
