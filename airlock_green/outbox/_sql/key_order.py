"""Which row of an `order` or `replace` key may run next. keys.py says how keys are stored.

A relay looks at a key, under a lock on it, when it claims a new row of the key and when it ends a
claim on it.

`order`
    When the key has no numbered row left, its oldest waiting rows get the positions from 0 up. From
    then on they are delivered as any chain is. The rows behind them have no `due_at`, so a key that
    is held up costs the other effects nothing.

`replace`
    Only the newest row counts, and the older ones are deleted. The newest gets the position 0 and
    may run, unless an older one is still running.

A relay waits neither for a key nor for a row that is locked. It leaves a row that is due instead,
so that the key is looked at again.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import takewhile, zip_longest
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.engine import Connection

from .dialect import Dialect, unindexed, unlocked
from .keys import (
    ORDER,
    REPLACE,
    KeyedRows,
    batches,
    by_chain,
    change_by_id,
    note,
    note_for,
    read_by_id,
)
from .table import CANCELLATION, CHAIN_INDEX, DELIVERED, NOTE, PLACED, WAITING

#: How many rows of one key are numbered at a time. Each position takes a statement.
_LONGEST_RUN = 200
#: How many waiting rows one query reads, for all its keys together.
_PAGE = 20_000
#: How many of those a relay remembers.
_MOST_REMEMBERED = 5 * _PAGE
#: About how many obsolete versions one look deletes, so that it ends well within its deadline.
_MOST_VERSIONS = 5000


def needs_turn(chain: str, position: int) -> bool:
    """Whether a row that was claimed may run only if `Turns.ask` says so."""
    return position < DELIVERED or chain.startswith(REPLACE)


class _Waiting(NamedTuple):
    """A row that has no number yet. The attributes of SQLAlchemy's own rows are slow to read."""

    chain: str
    id: int
    position: int
    owner: str | None
    delivery_id: str | bytes


class _Replacement(NamedTuple):
    """What to do with the rows of one `replace` key, as lists of ids."""

    obsolete: list[int]
    due: list[int]
    may_run: list[int]


@dataclass
class Verdicts:
    """What one look at some keys has found."""

    #: The rows that the relay has claimed and may run. Each has the last position behind it.
    may_run: dict[int, int] = field(default_factory=dict)
    #: The keys that must be looked at again.
    busy: set[str] = field(default_factory=set)
    #: Claimed rows that may not run, and that were locked or had lost the relay's token.
    not_let_go: list[int] = field(default_factory=list)


class _WaitingRows:
    """Finds the oldest rows of `order` keys that have no number yet.

    No index has them in that order, so finding a few means reading all that wait for the key. A
    relay therefore remembers a long line, and looks its rows up by their ids from then on. A row
    that is committed meanwhile can have overlapped those at most, so it may go behind them.
    """

    def __init__(self, dialect: Dialect, table: sa.Table) -> None:
        c = table.c
        live = sa.select(c.chain, c.id, c.position, c.owner, dialect.raw(c.delivery_id))
        # An older relay may have made a dead letter of a note, which counts all the same.
        live = live.where(c.dead_at.is_(None) | (c.position == NOTE))
        self._of_keys = (
            dialect.by_index(live, table, CHAIN_INDEX)
            .where(dialect.among(c.chain, "chains"), c.position.between(NOTE, WAITING))
            .order_by(unindexed(c.id))
            .limit(_PAGE)
        )
        self._by_id = dialect.by_index(live, table, "PRIMARY").where(
            dialect.among(c.id, "ids"), unindexed(c.position).between(NOTE, WAITING)
        )
        #: Each row as its id, which SQLite may use again, and its delivery id.
        self._remembered: dict[str, list[tuple[int, str | bytes]]] = {}

    def next_of(
        self, connection: Connection, chains: set[str]
    ) -> tuple[dict[str, list[_Waiting]], set[str]]:
        """The next rows of some of the keys, and all the keys that may have any."""
        for chain in chains & self._remembered.keys():
            if rows := self._recall(connection, chain):
                return {chain: rows}, chains
        found = connection.execute(self._of_keys, {"chains": list(chains)}).all()
        if sum(map(len, self._remembered.values())) > _MOST_REMEMBERED:
            self._remembered.clear()
        lines = by_chain(map(_Waiting._make, found))
        for chain, rows in lines.items():
            if len(rows) > _LONGEST_RUN:
                self._remembered[chain] = [(row.id, row.delivery_id) for row in rows]
                del rows[_LONGEST_RUN:]
        return lines, chains if len(found) == _PAGE else set(lines)

    def _recall(self, connection: Connection, chain: str) -> list[_Waiting]:
        """A row is forgotten only once it is seen to be gone, since a transaction may roll back."""
        line = self._remembered[chain]
        while line:
            front = line[:_LONGEST_RUN]
            found = read_by_id(connection, self._by_id, [id for id, _ in front])
            rows = {(row.id, row.delivery_id): row for row in map(_Waiting._make, found)}
            line[: len(front)] = left = [each for each in front if each in rows]
            if left:
                return [rows[each] for each in left]
        del self._remembered[chain]
        return []


class Turns:
    """Each method needs a transaction of a relay's, whose end releases the locks on keys."""

    def __init__(self, dialect: Dialect, table: sa.Table) -> None:
        self._dialect = dialect
        self._table = table
        self._keys = KeyedRows(dialect, table)
        self._waiting = _WaitingRows(dialect, table)
        c, now = table.c, dialect.now
        these, of_keys = dialect.among(c.id, "ids"), dialect.among(c.chain, "chains")
        is_live = c.dead_at.is_(None)

        self._numbered = (
            self._search(c.chain, sa.func.min(c.position), sa.func.count(c.due_at))
            .where(of_keys, c.position >= 0, is_live)
            .group_by(c.chain)
        )
        is_at = (c.chain == sa.bindparam("of")) & (c.position == sa.bindparam("at"))
        self._lock_row_at = unlocked(self._search(c.id).where(is_at, is_live))
        columns = (c.chain, c.id, c.position, c.owner, c.due_at, c.dead_at)
        self._versions = self._search(*columns).where(of_keys).limit(sa.bindparam("most"))
        self._all_placed = (
            self._search(c.chain, c.id, c.delivery_id)
            .where(of_keys, c.position == PLACED, is_live)
            .order_by(c.created_at)
        )

        by_id = dialect.by_index(sa.select(c.id), table, "PRIMARY").where(these)
        self._lock = unlocked(by_id)
        self._lock_ours = self._lock.where(c.owner == sa.bindparam("token"))
        self._notes = by_id.add_columns(c.delivery_id, c.payload)
        is_placed = unindexed(c.position) == PLACED
        self._placed = by_id.add_columns(c.delivery_id).where(is_placed, is_live)

        update = dialect.update_by_id(table).where(these)
        # A relay may have claimed a row that is not numbered yet, but none has tried it.
        self._set_aside = update.values(owner=None, due_at=None, attempts=0, lapsed=False)
        self._number = self._set_aside.values(position=sa.bindparam("at"))
        self._number_as_head = self._set_aside.values(position=0, due_at=now)
        self._start = update.values(position=0, owner=sa.bindparam("token"))
        self._give_back = update.where(c.owner == sa.bindparam("token")).values(
            owner=None, due_at=now, attempts=c.attempts - 1
        )
        not_before = sa.case((c.created_at > now, c.created_at), else_=now)
        self._make_due = update.where(c.due_at.is_(None)).values(due_at=not_before)
        self._unnumber = update.where(~is_live).values(position=PLACED)
        self._delete = dialect.delete_by_id(table).where(these)

    def _search(self, *columns: Any) -> sa.Select[Any]:
        return self._dialect.by_index(sa.select(*columns), self._table, CHAIN_INDEX)

    def ask(self, connection: Connection, claimed: Mapping[int, str], token: str) -> Verdicts:
        """Decide on the rows that were `claimed`, given as their chains by their ids.

        It lets go of those that may not run, unless they are locked.
        """
        verdicts = self._look_at(connection, set(claimed.values()), token)
        refused = [id for id in claimed if id not in verdicts.may_run]
        ours = [id for (id,) in read_by_id(connection, self._lock_ours, refused, token=token)]
        later = {id for id in ours if claimed[id] in verdicts.busy}
        self.give_back(connection, list(later), token)
        change_by_id(connection, self._set_aside, [id for id in ours if id not in later])
        verdicts.not_let_go = list(set(refused).difference(ours))
        return verdicts

    def give_back(self, connection: Connection, ids: list[int], token: str) -> None:
        """Make rows due that were claimed and have not run. This waits for rows that are locked."""
        change_by_id(connection, self._give_back, ids, token=token)

    def pass_on(
        self, connection: Connection, chains: Collection[str], died: Mapping[int, str]
    ) -> None:
        """Make the next row of each key due, in the transaction that ends the claims on them."""
        # Among the numbered rows, dead letters would slow each later look at their key.
        dead = [id for id, chain in died.items() if chain.startswith(ORDER)]
        change_by_id(connection, self._unnumber, dead)
        busy = self._look_at(connection, set(chains), None).busy
        if busy:
            self._keys.leave_notes(connection, list(map(note, busy)))

    def mend(self, connection: Connection, chains: list[str]) -> None:
        """Have keys looked at that have no row due, as after a DELETE by hand."""
        notes = list(map(note, chains))
        for some in batches(chains):  # A row whose note is still there keeps that earlier place.
            found = connection.execute(self._all_placed, {"chains": some})
            notes += [note_for(row.chain, row.id, row.delivery_id) for row in found]
        self._keys.leave_notes(connection, notes)

    def _look_at(self, connection: Connection, chains: set[str], token: str | None) -> Verdicts:
        free = self._dialect.try_locks(connection, chains)
        verdicts = Verdicts(busy=chains - free)
        replacing = [chain for chain in free if chain.startswith(REPLACE)]
        ordering = [chain for chain in free if not chain.startswith(REPLACE)]
        if replacing:
            self._keep_newest(connection, replacing, token, verdicts)
        if ordering:
            idle = self._go_on_with_numbered(connection, ordering, verdicts)
            runs = self._next_runs(connection, idle, token, verdicts)
            self._number_runs(connection, runs, token, verdicts)
        change_by_id(connection, self._start, list(verdicts.may_run), token=token)
        return verdicts

    def _keep_newest(
        self, connection: Connection, chains: list[str], token: str | None, verdicts: Verdicts
    ) -> None:
        most = _MOST_VERSIONS + 3 * len(chains)  # A running row, the newest and a note may stay.
        found = connection.execute(self._versions, {"chains": chains, "most": most}).all()
        is_all = len(found) < most
        plans = {chain: _plan_for(rows, token, is_all) for chain, rows in by_chain(found).items()}
        changed = [id for plan in plans.values() for id in (*plan.obsolete, *plan.due)]
        locked = self._locked_among(connection, changed)
        obsolete, due = [], []
        for chain, plan in plans.items():
            if not locked.isdisjoint([*plan.obsolete, *plan.due]):
                verdicts.busy.add(chain)
                continue
            obsolete += plan.obsolete
            due += plan.due
            verdicts.may_run.update(dict.fromkeys(plan.may_run, 0))
        change_by_id(connection, self._delete, obsolete)
        change_by_id(connection, self._make_due, due)
        if not is_all:
            self._keys.leave_notes(connection, list(map(note, chains)))

    def _go_on_with_numbered(
        self, connection: Connection, chains: list[str], verdicts: Verdicts
    ) -> set[str]:
        """See that the first numbered row of each key is due. Returns the keys that have none."""
        found: Sequence[Any] = connection.execute(self._numbered, {"chains": chains}).all()
        heads = []
        for chain, first, has_head in found:
            if not has_head:
                head = connection.execute(self._lock_row_at, {"of": chain, "at": first}).scalar()
                if head is None:
                    verdicts.busy.add(chain)
                else:
                    heads.append(head)
        change_by_id(connection, self._make_due, heads)
        return set(chains).difference(row.chain for row in found)

    def _next_runs(
        self, connection: Connection, chains: set[str], token: str | None, verdicts: Verdicts
    ) -> list[list[_Waiting]]:
        """The next effects of each key that has any."""
        runs = []
        while chains:
            lines, chains = self._waiting.next_of(connection, chains)
            for chain, run in self._runs_of(connection, lines, token, verdicts).items():
                if run:
                    runs.append(run)
                if run or chain in verdicts.busy:
                    chains.remove(chain)
        return runs

    def _runs_of(
        self,
        connection: Connection,
        lines: dict[str, list[_Waiting]],
        token: str | None,
        verdicts: Verdicts,
    ) -> dict[str, list[_Waiting]]:
        """Put each PLACED row where its note is, and delete the notes. Stop at a locked row."""
        everyone = [row for rows in lines.values() for row in rows]
        placed = self._placed_by(connection, [row.id for row in everyone if row.position == NOTE])
        others = [row.id for row in everyone if not _is_ours(row, token)]
        locked = self._locked_among(connection, [*others, *placed.values()])
        runs: dict[str, list[_Waiting]] = {}
        notes = []
        for chain, rows in lines.items():
            free = list(
                takewhile(lambda row: locked.isdisjoint([row.id, placed.get(row.id)]), rows)
            )
            if len(free) < len(rows):
                verdicts.busy.add(chain)
            runs[chain], its_notes = _turns_and_notes(free, placed)
            notes += its_notes
        change_by_id(connection, self._delete, notes)
        return runs

    def _locked_among(self, connection: Connection, ids: list[int]) -> set[int]:
        """Lock the rows, and return those that are gone or that another transaction has locked."""
        return set(ids).difference(id for (id,) in read_by_id(connection, self._lock, ids))

    def _placed_by(self, connection: Connection, notes: list[int]) -> dict[int, int]:
        """The ids of the PLACED rows, by those of their notes. A row may have been removed."""
        named: dict[tuple[int, str], int] = {}
        for id, delivery_id, payload in sorted(read_by_id(connection, self._notes, notes)):
            if payload.removeprefix("-").isdecimal():
                named.setdefault((int(payload), delivery_id), id)
        found = map(tuple, read_by_id(connection, self._placed, [id for id, _ in named]))
        return {named[row]: row[0] for row in found if row in named}

    def _number_runs(
        self,
        connection: Connection,
        runs: list[list[_Waiting]],
        token: str | None,
        verdicts: Verdicts,
    ) -> None:
        heads = []
        for run in runs:
            if _is_ours(run[0], token):
                verdicts.may_run[run[0].id] = len(run) - 1
            else:
                heads.append(run[0].id)
        change_by_id(connection, self._number_as_head, heads)
        for position, rows in enumerate(zip_longest(*(run[1:] for run in runs)), start=1):
            change_by_id(connection, self._number, [row.id for row in rows if row], at=position)


def _turns_and_notes(
    rows: list[_Waiting], placed: Mapping[int, int]
) -> tuple[list[_Waiting], list[int]]:
    turns, notes = [], []
    for row in rows:
        if row.position == WAITING:
            turns.append(row)
            continue
        notes.append(row.id)
        if row.id in placed:
            turns.append(row._replace(id=placed[row.id], owner=None))
    return turns, notes


def _plan_for(rows: list[Any], token: str | None, is_all: bool) -> _Replacement:
    """Unless `rows` are all that the key has, their newest may not be the newest."""
    running = {row.id for row in rows if row.position == 0 and row.owner not in (None, token)}
    newest = _newest_version(rows)
    obsolete = [row.id for row in rows if row is not newest and row.id not in running]
    plan = _Replacement(obsolete, due=[], may_run=[])
    # The relay that runs one of them looks at the key again when that ends.
    if is_all and newest is not None and not running:
        _add_newest(plan, newest, token)
    return plan


def _newest_version(rows: list[Any]) -> Any:
    return max((row for row in rows if row.position != NOTE), key=lambda row: row.id, default=None)


def _add_newest(plan: _Replacement, newest: Any, token: str | None) -> None:
    if newest.position == CANCELLATION:
        plan.obsolete.append(newest.id)
    elif _is_ours(newest, token):
        plan.may_run.append(newest.id)
    elif newest.due_at is None and newest.dead_at is None:
        plan.due.append(newest.id)


def _is_ours(row: Any, token: str | None) -> bool:
    return token is not None and row.owner == token
