"""What the outbox needs of a database. sqlite.py, postgresql.py and mysql.py each provide it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, ClassVar, NamedTuple

import sqlalchemy as sa
from sqlalchemy.engine import URL, Connection, Engine

from .table import CHAIN_INDEX, DELIVERED

#: Opens a connection that is outside the app's pool.
Connect = Callable[[], AbstractContextManager[Connection]]
#: The parameters of one row's INSERT.
Values = dict[str, Any]


class Dialect(ABC):
    """The SQL that differs between databases. Each default is what most of them do."""

    name: ClassVar[str]
    #: The package's extra that installs the driver.
    extra: ClassVar[str]
    #: Seconds since 1970 by the database's clock, which all relays share.
    now: ClassVar[sa.ColumnElement[float]]
    #: Whether a connection goes over a socket, which can hang.
    has_server: ClassVar[bool] = True
    #: Whether a commit can wake the relays of other processes.
    can_notify: ClassVar[bool] = False
    #: Whether one UPDATE can find rows, lock them and return them.
    can_update_and_return: ClassVar[bool] = False
    #: Whether the server drops a connection that sends more than `largest_statement`.
    limits_statements: ClassVar[bool] = False
    #: The codes of the errors that say that the database's user may not do something.
    not_granted: ClassVar[tuple[object, ...]] = ()

    @abstractmethod
    def create_engine(self, url: URL) -> Engine:
        """Make the engine of an outbox that was given only a URL."""

    def database_name(self, engine: Engine) -> str | None:
        """The name by which two engines are known to use one database."""
        return engine.url.database

    def find_schema(
        self, engine: Engine, ask: Callable[[str, str], Any]
    ) -> tuple[str | None, bool]:
        """The schema of an outbox that was given none, and whether that answer is final.

        `ask` takes a query and a statement that undoes any choice of a tenant. It returns the
        query's one row.
        """
        return engine.url.database, True

    def read_committed(self, connection: Connection) -> Connection:
        """SKIP LOCKED needs this isolation level, whatever the app has chosen."""
        return connection.execution_options(isolation_level="READ COMMITTED")

    @contextmanager
    def through_any_pooler(self, connection: Connection) -> Iterator[None]:
        """Send only what a connection pooler in front of the server can take."""
        yield

    def prepare_for_relay(self, connection: Connection, longest_idle: int) -> bool:
        """Set up a relay's new connection, so that it waits only briefly for any lock.

        The server should end an idle transaction within `longest_idle` seconds. Returns whether the
        connection is direct: psycopg has a session of PostgreSQL to itself, with no pooler.
        """
        return False

    def begin_for_relay(self, connection: Connection, table: sa.Table, longest_idle: int) -> None:  # noqa: B027
        """Start a transaction on a relay's connection that is not direct."""

    def prepare_to_scan(self, connection: Connection) -> None:  # noqa: B027
        """Called at the start of a transaction that reads the whole table for an operator."""

    def is_read_only(self, connection: Connection) -> bool:
        """Whether the server is a replica, where that does not keep every user from writing."""
        return False

    def oldest_transaction(self, connection: Connection, seconds: float, transactions: int) -> Any:
        """One that is older than either limit, where that slows the claims, or None.

        It is given as its process id, its seconds, and how many transactions have written since.
        """
        return None

    @abstractmethod
    def create_tables(self, connection: Connection, tables: Sequence[sa.Table]) -> None:
        """Create those that are missing. Several processes may do so at once."""

    @abstractmethod
    def can_use(self, connection: Connection, table: sa.Table, to_write: bool) -> bool:
        """Whether `table` exists and is granted. The transaction goes on either way."""

    @abstractmethod
    def once_keys(self, table: sa.Table, values: Values, connect: Connect) -> OnceKeys:
        """What inserts rows with a `once` key. `values` are the INSERT's fixed values."""

    def largest_statement(self, connection: Connection) -> int | None:
        """The bytes beyond which the server would drop this connection, if it has such a limit."""
        return None

    @abstractmethod
    def try_locks(self, connection: Connection, names: Collection[str]) -> set[str]:
        """Take those of the named locks that are free, in a transaction, and return their names."""

    def release_locks(self, connection: Connection) -> None:  # noqa: B027
        """Called after the transaction of `try_locks`, where its end does not release them."""

    def raw(self, column: sa.ColumnElement[Any]) -> sa.ColumnElement[Any]:
        """A text column, in a form that can be read whatever it holds. See `as_text`."""
        return column

    def size_of(self, column: sa.ColumnElement[Any]) -> sa.ColumnElement[int]:
        """The bytes of a text column."""
        return sa.func.octet_length(column)

    def groupable(self, column: sa.ColumnElement[Any]) -> sa.ColumnElement[Any]:
        """A text column, in the form that is quickest in a GROUP BY."""
        return column

    def among(self, column: Any, parameter: str) -> sa.ColumnElement[bool]:
        """Whether `column` is in the list that is given as `parameter`."""
        condition: sa.ColumnElement[bool] = column.in_(sa.bindparam(parameter, expanding=True))
        return condition

    def by_index(self, query: sa.Select[Any], table: sa.FromClause, index: str) -> sa.Select[Any]:
        """Hold `query` to an index, where the database locks each row that it reads."""
        return query

    def from_end_of_chain(
        self, table: sa.FromClause, chain: sa.ColumnElement[str], column: sa.ColumnElement[Any]
    ) -> sa.Select[Any]:
        """A subquery for `column` of the chain's last row, which does not read the other rows.

        For max(), or without `chain` in the ORDER BY, MySQL would read them all.
        """
        c = table.c
        query = self.by_index(sa.select(column), table, CHAIN_INDEX).where(c.chain == chain)
        return query.order_by(c.chain.desc(), c.position.desc()).limit(1)

    def update_by_id(self, table: sa.Table) -> sa.Update:
        """An UPDATE that meets only the rows whose ids its WHERE clause will name."""
        return sa.update(table)

    def delete_by_id(self, table: sa.Table) -> sa.Delete:
        """As `update_by_id`."""
        return sa.delete(table)

    def lock_search(self, query: sa.Select[Any], table: sa.Table) -> sa.Select[Any]:
        """Lock what a search with no index finds, if that leaves the other rows alone."""
        return query.with_for_update(of=table)


def unlocked(query: sa.Select[Any]) -> sa.Select[Any]:
    """Lock the rows that nobody else has locked, and leave out the rest."""
    return query.with_for_update(skip_locked=True)


def unindexed(column: sa.ColumnElement[Any]) -> sa.ColumnElement[Any]:
    """A numeric column, in a form that no planner looks up in an index.

    With statistics of an empty queue, PostgreSQL takes any index that fits, and may read all of it.
    """
    return column + sa.literal_column("0")


class Offer(NamedTuple):
    """What became of a row with a `once` key."""

    is_stored: bool
    #: The delivery id of the dead letter that holds the key, if one does.
    dead_letter: str | None = None


class OnceKeys(ABC):
    """Inserts a row unless its id is taken, and never fails the transaction over that."""

    def __init__(self, table: sa.Table, now: sa.ColumnElement[float]) -> None:
        c = table.c
        this = c.id == sa.bindparam("row")
        self._free = sa.delete(table).where(this, c.position == DELIVERED, c.due_at <= now)
        self._holder = sa.select(c.delivery_id, c.dead_at).where(this)

    def offer_all(self, connection: Connection, rows: Sequence[Values]) -> list[Offer]:
        return [self._offer(connection, row) for row in rows]

    def _offer(self, connection: Connection, row: Values) -> Offer:
        if self._insert_if_free(connection, row):
            return Offer(is_stored=True)
        # The key may have expired, and a relay may be clearing it just now.
        dead_letter = self._free_if_expired(connection, row)
        return Offer(self._insert_if_free(connection, row), dead_letter)

    @abstractmethod
    def _insert_if_free(self, connection: Connection, row: Values) -> bool: ...

    def _free_if_expired(self, connection: Connection, row: Values) -> str | None:
        """Returns the delivery id of the key's holder, if that is a dead letter."""
        connection.execute(self._free, {"row": row["id"]})
        holder = connection.execute(self._holder, {"row": row["id"]}).first()
        return None if holder is None or holder.dead_at is None else str(holder.delivery_id)
