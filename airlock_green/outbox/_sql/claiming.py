"""The relay's SQL: claiming chains, and writing down what became of them, many at a time.

A claim stamps a head and the rows behind it with a token. Every later write names that token, so a
relay that has lost its lease changes nothing, and a write whose commit is in doubt can be repeated.
"""

from __future__ import annotations

import time
from collections import defaultdict, deque
from collections.abc import Collection
from operator import attrgetter
from typing import Any, NamedTuple
from uuid import uuid4

import sqlalchemy as sa
from sqlalchemy.engine import Connection

from .table import DELIVERED, NAME, Seconds, clock, raw

#: How many rows behind a head one claim takes.
FOLLOWERS = 50
#: The `error` of a row whose effect raised RetryAfter.
ASKED_FOR_LATER = "The effect asked to run again later"


class Row(NamedTuple):
    id: int
    chain: str
    position: int
    #: With the one that this claim makes.
    attempts: int
    lapsed: bool
    version: int
    delivery_id: str | bytes
    task: str | bytes
    payload: str | bytes
    #: Seconds from its `created_at` to the claim.
    age: float
    #: The last position in its chain. Only a head has it.
    last: int | None


_age = attrgetter("age")


class FailedAttempt(NamedTuple):
    """A row that did not go through. With no delay it is a dead letter."""

    id: int
    attempts: int
    error: str
    delay: float | None


class Claim:
    """The claimed rows of one chain, and what has become of them since the last write."""

    __slots__ = (
        "chain",
        "done",
        "ended",
        "failed_attempt",
        "keyed",
        "left",
        "made",
        "may_go_on",
        "token",
    )

    def __init__(self, head: Row, token: str, made: float) -> None:
        self.chain = head.chain
        self.token = token
        #: By `time.monotonic()`.
        self.made = made
        self.left = deque([head])
        self.done: list[int] = []
        #: The rows that stay when they are done, to hold a `once` key.
        self.keyed: tuple[int, ...] = ()
        self.failed_attempt: FailedAttempt | None = None
        self.ended = False
        #: Whether the chain has rows beyond those claimed.
        self.may_go_on = head.position != head.last

    @property
    def is_over(self) -> bool:
        """Whether no more of its effects will run. Its greenlet may still be logging."""
        return self.ended or self.failed_attempt is not None or not self.left

    @property
    def is_only_to_delete(self) -> bool:
        """Whether its chain is delivered to the end, and leaves no key behind."""
        return not (self.left or self.failed_attempt or self.may_go_on or self.keyed)


class Wanted(NamedTuple):
    """Which chains a relay would claim."""

    room: int
    #: Not those whose next effect is of one of these tasks.
    without: list[str]
    #: Not those stored, or put off by their own effect, after this time.
    by: float


class Claims:
    def __init__(self, kind: str, table: sa.Table, lease: float, once_window: float) -> None:
        self._kind = kind
        c, now = table.c, clock(kind)
        update, expiry = sa.update(table), now + lease
        other = table.alias("other")
        these = self._among(c.id, "ids")
        ours = these & self._among(c.owner, "tokens")

        texts = [raw(kind, column) for column in (c.delivery_id, c.task, c.payload)]
        row = [c.id, c.chain, c.position, c.attempts + 1, c.owner.is_not(None), c.version, *texts]
        row.append(now - c.created_at)
        last = sa.select(sa.func.max(other.c.position)).where(other.c.chain == c.chain)
        last = last.correlate(table)
        by = sa.bindparam("by", type_=Seconds)
        due = (
            sa.select(c.id)
            .where(c.due_at <= now, c.created_at <= by)
            .where((c.due_at <= by) | c.error.is_distinct_from(ASKED_FOR_LATER))
            .where(c.owner.is_(None) | ~self._among(c.owner, "tokens"))
            .where(~self._among(c.task, "without"))
            .order_by(c.due_at)
            .limit(sa.bindparam("room"))
        )
        due = _unlocked(_by_index(due, table, f"{NAME}_due"))
        followers = sa.select(*row, sa.null()).where(
            self._among(c.chain, "chains"),
            c.position > sa.bindparam("after"),
            c.position <= sa.bindparam("upto"),
            c.dead_at.is_(None),
        )
        self._followers = _unlocked(_by_index(followers, table, f"{NAME}_chain"))
        is_head = c.due_at.is_not(None)
        # In this order, since MySQL's assignments see those before them.
        take = update.ordered_values(
            (c.lapsed, is_head & c.owner.is_not(None)),
            (c.owner, sa.bindparam("token")),
            (c.attempts, c.attempts + 1),
            (c.due_at, sa.case((c.position == DELIVERED, c.due_at), (is_head, expiry))),
        )
        self._take = take.where(these)
        self._heads: Any = due.with_only_columns(*row, last.scalar_subquery())
        #: Where the database can, the statement that finds the heads takes them too.
        self._takes_heads_at_once = kind == "postgresql"
        if self._takes_heads_at_once:
            row[3:5] = c.attempts, c.lapsed
            # With IN, the planner may run a subquery with a LIMIT more than once.
            found = sa.func.any(sa.func.array(due.correlate(None).scalar_subquery()))
            self._heads = take.where(c.id == found).returning(*row, last.scalar_subquery())
        self._clear = sa.delete(table).where(these, c.position == DELIVERED, c.due_at <= now)

        self._lock = _by_index(sa.select(c.id), table, "PRIMARY").where(these).order_by(c.id)
        self._delete = sa.delete(table).where(ours)
        self._keep = update.where(ours).values(
            chain=c.delivery_id,
            position=DELIVERED,
            payload="",
            due_at=now + once_window,
            owner=None,
            error=None,
        )
        self._lead = update.where(ours).values(due_at=expiry)
        self._renewable = _unlocked(self._lock.where(ours, is_head))
        self._give_back = update.where(ours).values(
            owner=None, due_at=None, attempts=c.attempts - 1
        )
        self._set_back = update.where(
            c.id == sa.bindparam("row"), c.owner == sa.bindparam("token")
        ).values(
            owner=None,
            attempts=sa.bindparam("tries"),
            error=sa.bindparam("why"),
            due_at=sa.case((~sa.bindparam("is_dead", type_=sa.Boolean), now + _seconds("delay"))),
            dead_at=sa.case((sa.bindparam("is_dead", type_=sa.Boolean), now)),
        )
        live = sa.select(other.c.id).where(other.c.dead_at.is_(None))
        first = live.where(other.c.chain == c.chain).order_by(other.c.position).limit(1)
        waiting = c.due_at.is_(None) & c.dead_at.is_(None)
        self._headless = sa.select(c.id).where(waiting, c.id == first.scalar_subquery())
        self._next = live.where(other.c.chain == sa.bindparam("of"))
        self._next = self._next.order_by(other.c.position).limit(1)
        self._advance = update.where(these, waiting).values(due_at=now)
        self.now = sa.select(now)

    def _among(self, column: Any, name: str) -> sa.ColumnElement[bool]:
        if self._kind == "postgresql":  # One array is far cheaper than a parameter for each.
            array = sa.bindparam(name, type_=sa.ARRAY(column.type))
            return (column == sa.func.any(array)).self_group(against=sa.sql.operators.inv)  # type: ignore[no-any-return]
        return column.in_(sa.bindparam(name, expanding=True))  # type: ignore[no-any-return]

    def take(
        self, connection: Connection, wanted: Wanted, held: Collection[Claim]
    ) -> tuple[list[Claim], int]:
        """Claim chains other than those `held`, whose leases may have lapsed. Waits for no row.

        The `once` keys that have expired are due as well. Returns how many of those it cleared.
        It needs no transaction where the first statement takes the heads.
        """
        token, tokens = uuid4().hex, list({claim.token for claim in held})
        values = {"token": token, "tokens": tokens, **wanted._asdict()}
        found = connection.execute(self._heads, values).all()
        heads, made = list(map(Row._make, found)), time.monotonic()
        heads.sort(key=_age, reverse=True)  # RETURNING has no order.
        if expired := [head.id for head in heads if head.position == DELIVERED]:
            connection.execute(self._clear, {"ids": expired})
        claims = [Claim(head, token, made) for head in heads if head.position != DELIVERED]
        ids = [] if self._takes_heads_at_once else [claim.left[0].id for claim in claims]
        if ids := ids + self._add_followers(connection, claims):
            connection.execute(self._take, {"ids": ids, "token": token})
        return claims, len(expired)

    def _add_followers(self, connection: Connection, claims: list[Claim]) -> list[int]:
        added = []
        by_position: dict[int, dict[str, Claim]] = defaultdict(dict)
        for claim in claims:
            if claim.may_go_on:
                by_position[claim.left[0].position][claim.chain] = claim
        for position, chains in by_position.items():
            window = {"chains": list(chains), "after": position, "upto": position + FOLLOWERS}
            rows = map(Row._make, connection.execute(self._followers, window).all())
            for row in sorted(rows, key=lambda row: row.position):
                claim = chains[row.chain]
                if row.position == claim.left[-1].position + 1:  # A gap may be a locked row.
                    claim.left.append(row)
                    claim.may_go_on = row.position != claim.left[0].last
                    added.append(row.id)
        return added

    def write(
        self, connection: Connection, claims: Collection[Claim]
    ) -> list[tuple[Claim, int, bool]]:
        """Record progress. Returns each claim, its count of delivered rows and whether it is over.

        The effects go on while this waits for the database, so all is read before the first write.
        """
        written = [(claim, len(claim.done), claim.is_over) for claim in claims]
        done: list[int] = []
        keyed: list[int] = []
        running, untried, failed_attempts, chains = [], [], [], []
        for claim, delivered, is_over in written:
            done += claim.done
            if claim.keyed:
                keyed += [id for id in claim.done if id in claim.keyed]
            if not is_over:
                if delivered:
                    running.append(claim.left[0].id)
            elif claim.left or claim.failed_attempt or claim.may_go_on:
                untried += [row.id for row in claim.left]
                chains.append(claim.chain)
                if claim.failed_attempt:
                    id, tries, why, delay = claim.failed_attempt
                    failed_attempt = {"row": id, "token": claim.token, "tries": tries, "why": why}
                    failed_attempts.append(
                        {**failed_attempt, "is_dead": delay is None, "delay": delay or 0.0}
                    )
        touched: list[Any] = [*done, *running, *untried, *(each["row"] for each in failed_attempts)]
        if self._kind == "mysql" and any(id < 0 for id in touched):
            # There a duplicate locks the row that has its key. Lock in the order that writers do.
            connection.execute(self._lock.with_for_update(), {"ids": touched})
        tokens = list({claim.token for claim in claims})
        for statement, ids in (
            (self._keep, keyed),  # It takes the token off, so the next one passes them over.
            (self._delete, done),
            (self._lead, running),
            (self._give_back, untried),
        ):
            if ids:
                connection.execute(statement, {"ids": ids, "tokens": tokens})
        if failed_attempts:
            connection.execute(self._set_back, failed_attempts)
        if firsts := [id for of in chains for (id,) in connection.execute(self._next, {"of": of})]:
            connection.execute(self._advance, {"ids": firsts})
        return written

    def renew(self, connection: Connection, ids: list[int], tokens: list[str]) -> None:
        found = connection.execute(self._renewable, {"ids": ids, "tokens": tokens})
        if heads := found.scalars().all():
            connection.execute(self._lead, {"ids": heads, "tokens": tokens})

    def mend(self, connection: Connection) -> int:
        """Give a head to each chain that has lost its own, as to a DELETE by hand."""
        if ids := connection.execute(self._headless.limit(10_000)).scalars().all():
            connection.execute(self._advance, {"ids": ids})
        return len(ids)


def _seconds(name: str) -> sa.ColumnElement[float]:
    return sa.bindparam(name, type_=Seconds)


def _unlocked(query: sa.Select[Any]) -> sa.Select[Any]:
    return query.with_for_update(skip_locked=True)


def _by_index(query: sa.Select[Any], table: sa.Table, index: str) -> sa.Select[Any]:
    """MySQL locks each row that it reads, so it must not choose to read them all."""
    for dialect in ("mysql", "mariadb"):
        query = query.with_hint(table, f"FORCE INDEX ({index})", dialect)
    return query
