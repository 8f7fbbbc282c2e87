"""The relay's SQL: claiming chains, and writing down what became of them, many at a time.

A claim stamps a head and the rows behind it with a token. Every later write names that token, so a
relay that has lost its lease changes nothing, and a write whose commit is in doubt can be repeated.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Collection
from operator import attrgetter
from typing import Any, NamedTuple
from uuid import uuid4

import sqlalchemy as sa

from ._table import clock, raw

#: How many rows behind a head one claim takes.
FOLLOWERS = 50

_INDEXES_ONLY = "SELECT " + ", ".join(
    f"set_config('{name}', 'off', true)" for name in ("enable_seqscan", "enable_bitmapscan", "jit")
)


class Row(NamedTuple):
    id: int
    chain: str
    position: int
    attempts: int
    lapsed: bool
    version: int
    delivery_id: str | bytes
    task: str | bytes
    payload: str | bytes


class Setback(NamedTuple):
    """A row that did not go through. With no delay it is a dead letter."""

    id: int
    attempts: int
    error: str
    delay: float | None


class Claim:
    """The claimed rows of one chain, and what has become of them since the last write."""

    __slots__ = ("chain", "done", "ended", "left", "may_go_on", "setback", "token")

    def __init__(self, head: Row, token: str) -> None:
        self.chain = head.chain
        self.token = token
        self.left = deque([head])
        self.done: list[int] = []
        self.setback: Setback | None = None
        self.ended = False
        #: Whether the chain may have rows beyond those claimed.
        self.may_go_on = False

    @property
    def is_over(self) -> bool:
        """Whether no more of its effects will run. Its greenlet may still be logging."""
        return self.ended or self.setback is not None or not self.left


class Claims:
    def __init__(self, engine: sa.Engine, table: sa.Table, lease: float) -> None:
        self._postgres = engine.dialect.name == "postgresql"
        c, now = table.c, clock(engine)
        update, expiry = sa.update(table), now + lease
        texts = [raw(engine, column) for column in (c.delivery_id, c.task, c.payload)]
        row = [c.id, c.chain, c.position, c.attempts, c.lapsed, c.version, *texts]
        take = {"owner": sa.bindparam("token"), "attempts": c.attempts + 1}
        ours = self._among(c.id, "ids") & self._among(c.owner, "tokens")
        waiting = c.due_at.is_(None) & c.dead_at.is_(None)

        due = (
            sa.select(c.id)
            .where(c.due_at <= now, c.created_at <= sa.bindparam("stored_by"))
            .where(c.owner.is_(None) | ~self._among(c.owner, "tokens"))
            .order_by(c.due_at)
            .limit(sa.bindparam("room"))
        )
        self._take_heads = (
            update.where(self._unlocked(c.id, due))
            .values(due_at=expiry, lapsed=c.owner.is_not(None), **take)
            .returning(*row)
        )
        head, behind = table.alias("head"), table.alias("behind")
        window = sa.select(behind.c.id).where(
            behind.c.chain == head.c.chain,
            behind.c.position > head.c.position,
            behind.c.position <= head.c.position + FOLLOWERS,
        )
        if self._postgres:  # A subquery for each head leaves the planner no join to get wrong.
            each = sa.func.unnest(sa.func.array(window.correlate(head).scalar_subquery()))
            window = sa.select(each).select_from(head)
        followers = window.where(self._among(head.c.id, "ids"))
        self._take_followers = (
            update.where(self._in(c.id, followers), c.dead_at.is_(None))
            .values(lapsed=False, **take)
            .returning(*row)
        )
        self._delete = sa.delete(table).where(ours)
        self._lead = update.where(ours).values(due_at=expiry)
        heads = sa.select(c.id).where(ours, c.due_at.is_not(None))
        self._renew = update.where(self._unlocked(c.id, heads)).values(due_at=expiry)
        self._give_back = update.where(ours).values(
            owner=None, due_at=None, attempts=c.attempts - 1
        )
        delay = sa.cast(sa.bindparam("delay"), sa.Double)
        self._set_back = update.where(
            c.id == sa.bindparam("row"), c.owner == sa.bindparam("token")
        ).values(
            owner=None,
            attempts=sa.bindparam("tries"),
            error=sa.bindparam("why"),
            due_at=now + delay,
            dead_at=sa.case((delay.is_(None), now)),
        )
        live = sa.select(head.c.id).where(head.c.dead_at.is_(None))
        first = live.where(head.c.chain == sa.bindparam("of")).order_by(head.c.position).limit(1)
        self._advance = update.where(c.id == first.scalar_subquery(), waiting).values(due_at=now)
        start = live.where(head.c.chain == c.chain).order_by(head.c.position).limit(1)
        self._mend = update.where(waiting, c.id == start.scalar_subquery()).values(due_at=now)
        self.now = sa.select(now)

    def _among(self, column: Any, name: str) -> sa.ColumnElement[bool]:
        if self._postgres:  # One array keeps the statement's text, and so its plan, the same.
            return column == sa.any_(sa.bindparam(name, type_=sa.ARRAY(column.type)))  # type: ignore[no-any-return]
        return column.in_(sa.bindparam(name, expanding=True))  # type: ignore[no-any-return]

    def _in(self, column: sa.Column[int], ids: sa.Select[Any]) -> sa.ColumnElement[bool]:
        ids = ids.correlate(None)
        if self._postgres:  # With IN, the planner may run a subquery with a LIMIT more than once.
            return column == sa.any_(sa.func.array(ids.scalar_subquery()))
        return column.in_(ids)

    def _unlocked(self, column: sa.Column[int], ids: sa.Select[Any]) -> sa.ColumnElement[bool]:
        return self._in(column, ids.with_for_update(skip_locked=True))

    def prepare(self, connection: sa.Connection) -> None:
        """Call first in each transaction.

        A queue is usually empty when PostgreSQL takes its statistics, so under a backlog the
        planner would read the whole table for each claim.
        """
        if self._postgres:
            connection.exec_driver_sql(_INDEXES_ONLY)

    def take(
        self, connection: sa.Connection, room: int, stored_by: float, held: Collection[Claim]
    ) -> list[Claim]:
        """Claim up to `room` chains, other than those `held`, whose leases may have lapsed."""
        token = uuid4().hex
        tokens = list({claim.token for claim in held})
        wanted = {"token": token, "tokens": tokens, "room": room, "stored_by": stored_by}
        heads = list(map(Row._make, connection.execute(self._take_heads, wanted).all()))
        if not heads:
            return []
        claims = {head.chain: Claim(head, token) for head in heads}
        wanted = {"token": token, "ids": [head.id for head in heads]}
        followers = map(Row._make, connection.execute(self._take_followers, wanted).all())
        for row in sorted(followers, key=attrgetter("position")):
            claim = claims[row.chain]
            claim.left.append(row)
            claim.may_go_on = row.position - claim.left[0].position == FOLLOWERS
        return list(claims.values())

    def write(
        self, connection: sa.Connection, claims: Collection[Claim]
    ) -> list[tuple[Claim, int, bool]]:
        """Record progress. Returns each claim, its count of deleted rows and whether it is over.

        The effects go on while this waits for the database, so all is read before the first write.
        """
        written = [(claim, len(claim.done), claim.is_over) for claim in claims]
        done: list[int] = []
        running, untried, setbacks, chains = [], [], [], []
        for claim in claims:
            done += claim.done
            if not claim.is_over:
                if claim.done:
                    running.append(claim.left[0].id)
            elif claim.left or claim.setback or claim.may_go_on:
                untried += [row.id for row in claim.left]
                chains.append({"of": claim.chain})
                if claim.setback:
                    setback = dict(
                        zip(("row", "tries", "why", "delay"), claim.setback, strict=True)
                    )
                    setbacks.append({"token": claim.token, **setback})
        tokens = list({claim.token for claim in claims})
        for statement, ids in (
            (self._delete, done),
            (self._lead, running),
            (self._give_back, untried),
        ):
            if ids:
                connection.execute(statement, {"ids": ids, "tokens": tokens})
        for statement, rows in ((self._set_back, setbacks), (self._advance, chains)):
            if rows:
                connection.execute(statement, rows)
        return written

    def renew(self, connection: sa.Connection, ids: list[int], tokens: list[str]) -> None:
        self.prepare(connection)
        connection.execute(self._renew, {"ids": ids, "tokens": tokens})

    def mend(self, connection: sa.Connection) -> int:
        """Give a head to each chain that has lost its own, as to a DELETE by hand."""
        return connection.execute(self._mend).rowcount
