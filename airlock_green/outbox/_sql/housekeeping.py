"""Tidying the table in small steps, each of which waits for no row and goes on from the last."""

from __future__ import annotations

import sqlalchemy as sa
from sqlalchemy.engine import Connection

from .claiming import Claims
from .dialect import Dialect, unlocked
from .keys import has_key
from .table import DELIVERED, DUE_INDEX, Seconds

KEYS_IN_A_STEP = 1000
ROWS_IN_A_STEP = 5000


class ExpiredKeys:
    """Deletes the delivered rows whose `once` window has ended."""

    def __init__(self, dialect: Dialect, table: sa.Table) -> None:
        c, now = table.c, dialect.now
        self._now = sa.select(now)
        is_expired = (c.position == DELIVERED) & (c.due_at <= now)
        found = sa.select(c.id, c.due_at).where(is_expired)
        found = found.where(c.due_at >= sa.bindparam("after", type_=Seconds))
        self._find = (
            dialect.by_index(found, table, DUE_INDEX).order_by(c.due_at).limit(KEYS_IN_A_STEP)
        )
        these = dialect.among(c.id, "ids")
        self._lock = unlocked(dialect.by_index(sa.select(c.id), table, "PRIMARY").where(these))
        self._delete = dialect.delete_by_id(table).where(these, is_expired)
        self.start_over()

    def start_over(self) -> None:
        """Look again at what earlier steps have passed, such as a row that was locked."""
        # Keys share their index with the due effects, and no step should read a backlog again.
        self._after = 0.0

    def step(self, connection: Connection) -> bool:
        """Delete a batch, in a transaction. Returns whether there may be more."""
        now = connection.execute(self._now).scalar_one()
        found = connection.execute(self._find, {"after": self._after}).all()
        ids = [row.id for row in found]
        if ids:
            ids = list(connection.execute(self._lock, {"ids": ids}).scalars())
        if ids:
            connection.execute(self._delete, {"ids": ids})
        has_more = bool(ids) and len(found) == KEYS_IN_A_STEP
        self._after = found[-1].due_at if has_more else now
        return has_more


class HeadlessChains:
    """Gives a head to each chain that has lost its own, as to a DELETE by hand."""

    def __init__(self, table: sa.Table, claims: Claims) -> None:
        self._claims = claims
        c = table.c
        is_ahead = c.chain > sa.bindparam("after")
        ahead = sa.select(c.chain).where(is_ahead).order_by(c.chain).limit(ROWS_IN_A_STEP)
        self._end_of_step = sa.select(sa.func.max(ahead.subquery().c.chain))
        self._headless = (
            sa.select(c.chain, sa.func.min(c.position))
            .where(is_ahead, c.chain <= sa.bindparam("upto"), c.dead_at.is_(None))
            .group_by(c.chain)
            .having(sa.func.count(c.due_at) == 0)
        )
        self._after = ""

    def step(self, connection: Connection) -> bool:
        """Mend the next chains, in a transaction. Returns False at the end of the table."""
        upto = connection.execute(self._end_of_step, {"after": self._after}).scalar()
        if upto is not None:
            found = connection.execute(self._headless, {"after": self._after, "upto": upto})
            plain: list[str] = []
            keyed: list[str] = []
            for chain, first in found.all():
                # An older release's `retry` moves a row that waits for its key to a plain chain.
                if has_key(chain) or first < DELIVERED:
                    keyed.append(chain)
                else:
                    plain.append(chain)
            self._claims.give_heads(connection, plain)
            self._claims.turns.mend(connection, keyed)
        self._after = upto or ""
        return upto is not None
