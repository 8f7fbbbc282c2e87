"""The relay's SQL: claiming chains, and writing down what became of them, many at a time.

A claim stamps a head and the rows behind it with a token. Every later write names that token, so a
relay that has lost its lease changes nothing, and a write whose commit is in doubt can be repeated.
All that goes in and out is plain data, since a statement may run on another thread.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.engine import Connection

from .dialect import Dialect, unindexed, unlocked
from .key_order import Turns, needs_turn
from .keys import has_key, has_successor
from .pauses import is_not_paused
from .table import (
    CHAIN_INDEX,
    DELIVERED,
    DUE_INDEX,
    POSTPONED,
    Seconds,
    is_lock_conflict,
    suppress_lock_conflict,
)

if TYPE_CHECKING:
    from .._relay.connection import Link

#: How many rows behind a head one claim takes.
FOLLOWERS = 50
#: The bytes of payloads in one claim, unless its head alone has more.
CLAIM_BYTES = 256 * 1024
#: A payload with more bytes than this stays in the database until the relay asks for it.
SMALL_PAYLOAD = 8 * 1024
#: The `error` of a row whose effect raised RetryAfter.
ASKED_FOR_LATER = "The effect asked to run again later"
#: A due time before all others. MySQL has no infinity.
EARLIEST = -1e18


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
    error: str | bytes | None
    #: None where it is larger than `SMALL_PAYLOAD`, and has not been loaded.
    payload: str | bytes | None
    #: The bytes of its payload.
    size: int
    #: Seconds from its `created_at` to the claim.
    age: float
    #: The database's time at the claim.
    claimed_at: float
    #: The last position in its chain. Only a head has it, and not one whose key may get more rows.
    last: int | None


_age, _position = attrgetter("age"), attrgetter("position")


class Wanted(NamedTuple):
    """Which chains a relay would claim."""

    room: int
    #: Not those whose next effect is of one of these tasks.
    passed_over: list[str]
    #: Whether the database has a table of pauses, whose tasks are passed over too.
    has_pauses: bool
    #: Not those that were due before this time.
    due_since: float
    #: Not those stored, or put off by their own effect, after this time.
    round_started: float
    #: Not those postponed until this time or later.
    relay_started: float
    #: Not those claimed under these tokens, whose leases may have lapsed.
    tokens: list[str]
    #: The token for the new claims.
    token: str


class Taken(NamedTuple):
    #: The claimed rows of each chain, the oldest chain first.
    chains: list[list[Row]]
    #: Rows with a key that are claimed too, but may run only if `ask_for_turns` says so.
    undecided: list[Row]


class _Search(NamedTuple):
    """The statements that find the rows to claim."""

    heads: Any
    followers: Any


class FailedAttempt(NamedTuple):
    """A row that did not go through. With no delay it is a dead letter."""

    id: int
    attempts: int
    error: str
    delay: float | None


class Progress(NamedTuple):
    """What has become of a claim's rows since its last write."""

    chain: str
    token: str
    done: Sequence[int]
    #: Those of `done` that stay, to hold a `once` key.
    keyed: Sequence[int] = ()
    #: The row that is the head now, if the claim goes on.
    running: int | None = None
    failed: FailedAttempt | None = None
    untried: Sequence[int] = ()
    #: Whether the claim is over, and its chain has rows left that need a head.
    needs_head: bool = False
    #: The position of its first row. Only dead letters come before that.
    position: int = 0

    @property
    def ids(self) -> list[int]:
        """The rows that writing this changes."""
        ids = [*self.done, *self.untried]
        if self.running is not None:
            ids.append(self.running)
        if self.failed is not None:
            ids.append(self.failed.id)
        return ids

    @property
    def is_only_to_delete(self) -> bool:
        """Whether its chain is delivered to the end, and leaves no key behind."""
        return self.running is None and not (self.needs_head or self.keyed)


class Renewal(NamedTuple):
    """The heads that still had one of the relay's tokens, each as its id and that token."""

    renewed: set[tuple[int, str]]
    #: Those that were not to be renewed, or that another transaction had locked.
    locked: set[tuple[int, str]]


class ClaimQueries:
    """The statements, built once for a table."""

    def __init__(self, dialect: Dialect, table: sa.Table, lease: float, once_window: float) -> None:
        self.dialect, self.table = dialect, table
        c = table.c
        self._now = sa.select(dialect.now)
        self._these = dialect.among(c.id, "ids")
        self._has_token = dialect.among(c.owner, "tokens")
        self._by_id = dialect.by_index(sa.select(c.id), table, "PRIMARY").where(self._these)
        self.turns = Turns(dialect, table)
        self._prepare_taking(lease)
        self._prepare_writing(lease, once_window)
        self._prepare_renewing(lease)

    def ask_time(self, link: Link) -> float:
        with link.reading() as connection:
            return float(connection.execute(self._now).scalar_one())

    def _prepare_taking(self, lease: float) -> None:
        dialect, table = self.dialect, self.table
        c = table.c
        is_head = c.due_at.is_not(None)
        # In this order, since MySQL's assignments see those before them.
        self._stamp = dialect.update_by_id(table).ordered_values(
            (c.lapsed, is_head & c.owner.is_not(None)),
            (c.owner, sa.bindparam("token")),
            (c.attempts, c.attempts + 1),
            (c.due_at, sa.case((is_head, dialect.now + lease))),
        )
        self._take = self._stamp.where(self._these)
        if dialect.can_update_and_return:
            self._take = self._take.returning(c.id)
        first_due = dialect.by_index(self._due(c.due_at), table, DUE_INDEX).limit(1)
        self._first_due = sa.select(first_due.scalar_subquery(), dialect.now)
        self._search = {has_pauses: self._build_search(has_pauses) for has_pauses in (False, True)}
        self._payloads = self._by_id.add_columns(dialect.raw(c.payload)).where(self._has_token)
        self._newest = self._by_id.where(~has_successor(table))

    def _due(self, column: sa.Column[Any]) -> sa.Select[Any]:
        c = self.table.c
        return (
            sa.select(column)
            .where(c.due_at >= _seconds("due_since"), c.due_at <= self.dialect.now)
            .where(c.position != DELIVERED, ~self.dialect.among(c.task, "passed_over"))
            .order_by(c.due_at)
        )

    def _build_search(self, has_pauses: bool) -> _Search:
        dialect, table = self.dialect, self.table
        c, other = table.c, table.alias("other")
        by, started = _seconds("round_started"), _seconds("relay_started")
        has_no_error = c.error.is_(None)
        due = (
            self._due(c.id)
            .where(c.created_at <= by)
            .where((c.due_at <= by) | has_no_error | ~c.error.like(f"{ASKED_FOR_LATER}%"))
            .where((c.due_at < started) | has_no_error | ~c.error.like(POSTPONED))
            .where(c.owner.is_(None) | ~self._has_token)
            .limit(sa.bindparam("room"))
        )
        followers = sa.select(*self._columns(is_stamped=False), sa.null()).where(
            dialect.among(c.chain, "chains"),
            c.position > sa.bindparam("after"),
            c.position <= sa.bindparam("upto"),
            c.dead_at.is_(None),
        )
        if has_pauses:
            due = due.where(is_not_paused(table))
            followers = followers.where(is_not_paused(table))
        due = unlocked(dialect.by_index(due, table, DUE_INDEX))
        last = dialect.from_end_of_chain(other, c.chain, other.c.position)
        head = self._columns(is_stamped=dialect.can_update_and_return)
        head.append(sa.case((c.position >= 0, last.correlate(table).scalar_subquery())))
        heads: Any = due.with_only_columns(*head)
        if dialect.can_update_and_return:  # The statement that finds the heads takes them too.
            # With IN, the planner may run a subquery with a LIMIT more than once.
            found = sa.func.any(sa.func.array(due.correlate(None).scalar_subquery()))
            heads = self._stamp.where(c.id == found).returning(*head)
        return _Search(heads, unlocked(dialect.by_index(followers, table, CHAIN_INDEX)))

    def _columns(self, is_stamped: bool) -> list[Any]:
        """The fields of a `Row` up to `last`, read before or after the claim has stamped it."""
        dialect, c = self.dialect, self.table.c
        tries = [c.attempts, c.lapsed] if is_stamped else [c.attempts + 1, c.owner.is_not(None)]
        size = dialect.size_of(c.payload)
        small_payload = sa.case((size <= SMALL_PAYLOAD, c.payload)).label("payload")
        texts = map(dialect.raw, (c.delivery_id, c.task, c.error, small_payload))
        times = [dialect.now - c.created_at, dialect.now.label("claimed_at")]
        return [c.id, c.chain, c.position, *tries, c.version, *texts, size, *times]

    def first_due(
        self, link: Link, since: float, passed_over: list[str]
    ) -> tuple[float | None, float]:
        """A time just before that of the first due row, if there is one, and the time now."""
        with link.reading() as connection:
            values = {"due_since": since, "passed_over": passed_over}
            first, now = connection.execute(self._first_due, values).one()
        return None if first is None else first - 0.001, now  # A server may round what it sends.

    def take(self, link: Link, wanted: Wanted) -> Taken:
        """Claim the first rows of due chains. It waits for no row."""
        with link.statements() as connection:
            search = self._search[wanted.has_pauses]
            found = connection.execute(search.heads, wanted._asdict()).all()
            heads = sorted(map(Row._make, found), key=_age, reverse=True)  # RETURNING has no order.
            taken = Taken([], [])
            for head in heads:
                if needs_turn(head.chain, head.position):
                    taken.undecided.append(head)
                else:
                    taken.chains.append([head])
            unstamped = [] if self.dialect.can_update_and_return else [head.id for head in heads]
            self._complete(connection, taken.chains, wanted, unstamped)
        return taken

    def ask_for_turns(
        self, link: Link, undecided: list[Row], wanted: Wanted
    ) -> tuple[list[list[Row]], bool]:
        """Return the chains of those rows that may run, and let go of the others.

        Also returns whether that may have made other rows due.
        """
        claimed = {row.id: row.chain for row in undecided}
        with link.transaction() as connection:
            verdicts = self.turns.ask(connection, claimed, wanted.token)
            chains = [
                [row._replace(position=0, last=verdicts.may_run[row.id])]
                for row in undecided
                if row.id in verdicts.may_run
            ]
            self._complete(connection, chains, wanted, [])
        # One that may not run first may have been claimed again, behind the one that may.
        locked = set(verdicts.not_let_go).difference(row.id for rows in chains for row in rows)
        if locked:
            # Wait a moment for the relay that has locked them, now that this one holds no lock.
            # If that relay is stuck, their leases will lapse.
            with suppress_lock_conflict(), link.transaction() as connection:
                self.turns.give_back(connection, list(locked), wanted.token)
        return chains, not verdicts.busy.issuperset(claimed.values())

    def _complete(
        self, connection: Connection, chains: list[list[Row]], wanted: Wanted, unstamped: list[int]
    ) -> None:
        """Claim the rows behind each head, and stamp them along with the heads `unstamped`."""
        ids = unstamped + self._add_followers(connection, chains, wanted)
        if ids:
            result = connection.execute(self._take, {"ids": ids, "token": wanted.token})
            if self.dialect.can_update_and_return:
                # There may be no transaction, so an operator may have removed one meanwhile.
                gone = set(ids).difference(result.scalars().all())
                for rows in chains if gone else ():
                    rows[:] = [row for row in rows if row.id not in gone]
        for rows in chains:
            if has_key(rows[0].chain):
                rows[0] = rows[0]._replace(last=None)

    def _add_followers(
        self, connection: Connection, chains: list[list[Row]], wanted: Wanted
    ) -> list[int]:
        by_window: dict[tuple[int, int], dict[str, list[Row]]] = defaultdict(dict)
        for rows in chains:
            head = rows[0]
            if head.position != head.last and head.size < CLAIM_BYTES:
                # Some databases read a payload to measure it, so look no further than may fit.
                count = min(FOLLOWERS, CLAIM_BYTES // max(head.size, 1))
                by_window[head.position, head.position + count][head.chain] = rows
        added = []
        for (after, upto), by_chain in by_window.items():
            window = {"chains": list(by_chain), "after": after, "upto": upto}
            found = connection.execute(self._search[wanted.has_pauses].followers, window).all()
            sizes = {chain: rows[0].size for chain, rows in by_chain.items()}
            for row in sorted(map(Row._make, found), key=_position):
                rows = by_chain[row.chain]
                sizes[row.chain] += row.size
                is_next = row.position == rows[-1].position + 1  # A gap may be a locked row.
                if is_next and sizes[row.chain] <= CLAIM_BYTES:
                    rows.append(row)
                    added.append(row.id)
        return added

    def load(self, link: Link, ids: list[int], tokens: list[str]) -> dict[int, str | bytes]:
        """The payloads of those of the rows that the relay still holds."""
        with link.statements() as connection:
            found = connection.execute(self._payloads, {"ids": ids, "tokens": tokens})
            return {row[0]: row[1] for row in found}

    def still_newest(self, link: Link, ids: list[int]) -> set[int]:
        """Those of the rows of `replace` keys that have been neither replaced nor cancelled."""
        with link.statements() as connection:
            return set(connection.execute(self._newest, {"ids": ids}).scalars())

    def _prepare_writing(self, lease: float, once_window: float) -> None:
        table = self.table
        c, now, update = table.c, self.dialect.now, self.dialect.update_by_id(table)
        ours = self._these & self._has_token
        self._lock = unlocked(self._by_id)
        self._still_ours = self._by_id.where(self._has_token)
        self._delete = self.dialect.delete_by_id(table).where(ours)
        self._keep = update.where(ours).values(
            chain=c.delivery_id,
            position=DELIVERED,
            payload="",
            due_at=now + once_window,
            owner=None,
            error=None,
        )
        self._lead = update.where(ours).values(due_at=now + lease)
        self._give_back = update.where(ours).values(
            owner=None, due_at=None, attempts=c.attempts - 1
        )
        is_dead = sa.bindparam("is_dead", type_=sa.Boolean)
        self._set_back = update.where(
            c.id == sa.bindparam("row"), c.owner == sa.bindparam("token")
        ).values(
            owner=None,
            attempts=sa.bindparam("tries"),
            error=sa.bindparam("why"),
            due_at=sa.case((~is_dead, now + _seconds("delay"))),
            dead_at=sa.case((is_dead, now)),
        )
        live = sa.select(c.id).where(c.chain == sa.bindparam("of"), c.dead_at.is_(None))
        live = live.where(c.position >= sa.bindparam("from_position"))
        live = self.dialect.by_index(live, table, CHAIN_INDEX)
        self._first_live = live.order_by(c.position).limit(1)
        waiting = c.due_at.is_(None) & c.dead_at.is_(None)
        self._advance = update.where(self._these, waiting).values(due_at=now)

    def write(self, link: Link, reports: list[Progress], expects_locks: bool) -> set[str]:
        """Record progress. With `expects_locks`, it does not wait for a row even for a moment.

        Returns the chains that it left for later, because another transaction has locked a row.
        """
        is_usual = not expects_locks and all(report.is_only_to_delete for report in reports)
        if is_usual and self._try_delete(link, reports):
            return set()
        try:
            with link.transaction() as connection:
                return self._write_unlocked(connection, reports)
        except (sa.exc.StatementError, UnicodeError) as error:
            # The database's encoding, or the connection's, may lack a character of an error's text.
            escaped = list(map(_with_ascii_error, reports))
            is_lost = getattr(error, "connection_invalidated", False)
            if escaped == reports or is_lost or is_lock_conflict(error):
                raise
        return self.write(link, escaped, expects_locks)

    def _try_delete(self, link: Link, reports: list[Progress]) -> bool:
        """The usual write takes one statement. Returns False if that met a lock."""
        ids = [id for report in reports for id in report.done]
        tokens = list({report.token for report in reports})
        with suppress_lock_conflict(), link.statements() as connection:
            connection.execute(self._delete, {"ids": ids, "tokens": tokens})
            return True
        return False

    def _write_unlocked(self, connection: Connection, reports: list[Progress]) -> set[str]:
        tokens = list({report.token for report in reports})
        locked = self._lock_rows(connection, [id for each in reports for id in each.ids], tokens)
        left_for_later = {each.chain for each in reports if not locked.isdisjoint(each.ids)}
        reports = [each for each in reports if each.chain not in left_for_later]
        self._write_rows(connection, reports, tokens)
        self._move_chains_on(connection, [each for each in reports if each.needs_head])
        return left_for_later

    def _write_rows(
        self, connection: Connection, reports: list[Progress], tokens: list[str]
    ) -> None:
        for statement, ids in (
            # This takes the token off, so the DELETE passes these rows over.
            (self._keep, [id for each in reports for id in each.keyed]),
            (self._delete, [id for each in reports for id in each.done]),
            (self._lead, [each.running for each in reports if each.running is not None]),
            (self._give_back, [id for each in reports for id in each.untried]),
        ):
            if ids:
                connection.execute(statement, {"ids": ids, "tokens": tokens})
        failures = [_values_of(each.failed, each.token) for each in reports if each.failed]
        if failures:
            connection.execute(self._set_back, failures)

    def _move_chains_on(self, connection: Connection, reports: list[Progress]) -> None:
        """Make the next row of each chain due."""
        plain, keyed, died = {}, [], {}
        for each in reports:
            if not has_key(each.chain):
                plain[each.chain] = each.position
                continue
            keyed.append(each.chain)
            if each.failed is not None and each.failed.delay is None:
                died[each.failed.id] = each.chain
        self.give_heads(connection, plain)
        if keyed:
            self.turns.pass_on(connection, keyed, died)

    def _lock_rows(self, connection: Connection, ids: list[int], tokens: list[str]) -> set[int]:
        """Lock what can be locked. Returns the relay's rows that another transaction has locked."""
        missed = set(ids).difference(connection.execute(self._lock, {"ids": ids}).scalars().all())
        if not missed:
            return missed
        values = {"ids": list(missed), "tokens": tokens}
        return set(connection.execute(self._still_ours, values).scalars())

    def give_heads(self, connection: Connection, chains: Mapping[str, int]) -> None:
        """Make the first live row of each chain due, unless it has a due time or is locked.

        Each chain comes with the position at which to start looking.
        """
        ids: list[int] = []
        for chain, position in chains.items():
            values = {"of": chain, "from_position": position}
            ids += connection.execute(self._first_live, values).scalars()
        if ids:
            ids = list(connection.execute(self._lock, {"ids": ids}).scalars())
        if ids:
            connection.execute(self._advance, {"ids": ids})

    def _prepare_renewing(self, lease: float) -> None:
        table = self.table
        c, now = table.c, self.dialect.now
        heads = self._by_id.add_columns(c.owner).where(
            self._has_token, unindexed(c.due_at).is_not(None)
        )
        self._our_heads, self._lock_our_heads = heads, unlocked(heads)
        leased = sa.select(c.id).where(c.due_at > now, c.due_at <= now + lease)
        self._leased = self.dialect.by_index(leased, table, DUE_INDEX).where(self._has_token)

    def renew(
        self, connection: Connection, ids: list[int], tokens: list[str], not_to_renew: list[int]
    ) -> Renewal:
        """Renew the leases of the heads among `ids`, in a transaction. It waits for no row."""
        values = {"ids": ids, "tokens": tokens}
        renewed = {(row.id, row.owner) for row in connection.execute(self._lock_our_heads, values)}
        if renewed:
            connection.execute(self._lead, {"ids": [id for id, _ in renewed], "tokens": tokens})
        values["ids"] = [*ids, *not_to_renew]  # A stuck relay must still learn what it has lost.
        ours = {(row.id, row.owner) for row in connection.execute(self._our_heads, values)}
        return Renewal(renewed, ours - renewed)

    def leased_under(self, connection: Connection, token: str) -> list[int]:
        """The heads that a claim has taken, for when its own answer has not been read yet."""
        return list(connection.execute(self._leased, {"tokens": [token]}).scalars())


def _with_ascii_error(report: Progress) -> Progress:
    if report.failed is None:
        return report
    text = report.failed.error.encode("ascii", "backslashreplace").decode()
    return report._replace(failed=report.failed._replace(error=text))


def _values_of(failed: FailedAttempt, token: str) -> dict[str, Any]:
    return {
        "row": failed.id,
        "token": token,
        "tries": failed.attempts,
        "why": failed.error,
        "is_dead": failed.delay is None,
        "delay": failed.delay or 0.0,
    }


def _seconds(name: str) -> sa.ColumnElement[float]:
    return sa.bindparam(name, type_=Seconds)
