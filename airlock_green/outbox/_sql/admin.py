"""An operator's changes to rows: retrying, purging, running now and cancelling.

Relays work on the table meanwhile. So each change first chooses its rows, and then names them by
id in statements that check again what must still be true of them.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy.engine import Connection

from .._delivery import new_id
from .database import Database
from .keys import KeyedRows, batches, by_chain, change_by_id, has_key, ids_of, select_effects
from .status import is_in_state, is_of_task, scanning
from .table import as_text

#: More ids than this are picked out in Python, since a statement takes only so many parameters.
_FEW = 500


def retry(database: Database, ids: Collection[str] | None, task: str | None) -> int:
    c = database.table.c
    # Each scope's dead letters form a new chain: the old one has moved on, and may be running.
    new_chain = sa.literal(new_id().hex[:8]).concat(sa.func.substr(c.chain, 9))
    revive = database.dialect.update_by_id(database.table).where(c.dead_at.is_not(None))
    revive = revive.values(chain=new_chain, attempts=0, dead_at=None, error=None)
    revive_as_head = revive.values(due_at=database.dialect.now)
    with scanning(database) as connection:
        rows = _choose(database, connection, ids, "dead", task)
        chains = by_chain(row for row in rows if not has_key(row.chain)).values()
        _apply(database, connection, revive_as_head, [chain[0] for chain in chains])
        _apply(database, connection, revive, [row for chain in chains for row in chain[1:]])
        keyed = [row.id for row in rows if has_key(row.chain)]
        KeyedRows(database.dialect, database.table).revive(connection, keyed)
    return len(rows)


def purge(database: Database, ids: Collection[str] | None, task: str | None) -> int:
    with scanning(database) as connection:
        rows = _choose(database, connection, ids, "dead", task)
        return _delete(database, connection, rows, database.table.c.dead_at.is_not(None))


def run_now(
    database: Database, ids: Collection[str] | None, state: str | None, task: str | None
) -> int:
    c, now = database.table.c, database.dialect.now
    make_due = database.dialect.update_by_id(database.table)
    make_due = make_due.where(c.owner.is_(None), c.due_at > now)
    # A scheduled row has its `not_before` in `created_at`, and its age counts from there.
    created_at = sa.case((c.created_at > now, now), else_=c.created_at)
    with scanning(database) as connection:
        rows = _choose(database, connection, ids, state, task)
        behind = [as_text(row.delivery_id) for row in rows if row.due_at is None]
        if behind and ids is not None:
            raise LookupError(
                f"The effect {', '.join(behind)} waits behind an earlier one of its scope or key, "
                f"so it cannot run now. Run or cancel the earlier one."
            )
        _apply(database, connection, make_due.values(due_at=now, created_at=created_at), rows)
    return len(rows) - len(behind)


def cancel(
    database: Database, ids: Collection[str] | None, state: str | None, task: str | None
) -> int:
    c = database.table.c
    with scanning(database) as connection:
        rows = _choose(database, connection, ids, state, task)
        _end_lapsed_claims(database, connection, {row.chain for row in rows if row.owner})
        count = _delete(database, connection, rows, c.owner.is_(None) & c.dead_at.is_(None))
        if count < len(rows) and ids is not None:
            raise LookupError(
                "A relay has claimed the effect, so nothing was cancelled. Pause its task, and "
                "try again when no effect of its scope is running."
            )
        _give_heads(database, connection, {row.chain for row in rows if not has_key(row.chain)})
    return count


def _choose(
    database: Database,
    connection: Connection,
    ids: Collection[str] | None,
    state: str | None,
    task: str | None,
) -> Sequence[Any]:
    """The rows in the order of their chains. Raises LookupError unless it finds all of `ids`."""
    c = database.table.c
    delivery_id = database.dialect.raw(c.delivery_id)
    query: Any = select_effects(database.table, c.id, c.chain, c.owner, c.due_at, delivery_id)
    query = query.where(is_in_state(database, state), is_of_task(database, task))
    query = query.order_by(c.chain, c.position)
    if state == "dead":  # Two retries at once could give one chain two heads.
        query = database.dialect.lock_search(query, database.table)
    if ids is None:
        return list(connection.execute(query))

    wanted = {ids} if isinstance(ids, str) else set(ids)
    if len(wanted) <= _FEW and all(map(_is_plain_text, wanted)):
        query = query.where(c.delivery_id.in_(wanted))
    rows = [row for row in connection.execute(query) if as_text(row.delivery_id) in wanted]
    unknown = wanted - {as_text(row.delivery_id) for row in rows}
    if unknown:
        raise _not_found(unknown, state, task)
    return rows


def _not_found(ids: set[str], state: str | None, task: str | None) -> LookupError:
    what = "dead letter" if state == "dead" else f"{state or 'waiting'} effect"
    of_task = "" if task is None else f" of {task}"
    return LookupError(f"No {what}{of_task} has the id {', '.join(sorted(map(str, ids)))}")


def _is_plain_text(value: object) -> bool:
    """Whether every database takes it, whatever its encoding."""
    return type(value) is str and value.isascii() and value.isprintable()


def _delete(database: Database, connection: Connection, rows: Sequence[Any], condition: Any) -> int:
    """Delete those that still meet `condition`, and return how many that were."""
    plain = [row for row in rows if not has_key(row.chain)]
    keyed = [row.id for row in rows if has_key(row.chain)]
    delete = database.dialect.delete_by_id(database.table).where(condition)
    count = _apply(database, connection, delete, plain)
    return count + KeyedRows(database.dialect, database.table).remove(connection, keyed)


def _end_lapsed_claims(database: Database, connection: Connection, chains: set[str]) -> None:
    """Take rows away from a relay that has died, so that an effect that kills relays can go."""
    c = database.table.c
    has_lapsed = c.owner.is_not(None) & (c.due_at <= database.dialect.now)
    for some in batches(sorted(chains)):
        heads = sa.select(c.chain, c.owner).where(c.chain.in_(some), has_lapsed).with_for_update()
        for chain, owner in connection.execute(heads).all():
            claimed = sa.update(database.table).where(c.chain == chain, c.owner == owner)
            connection.execute(claimed.values(owner=None))


def _give_heads(database: Database, connection: Connection, chains: set[str]) -> None:
    """Make the first live row of each chain due, where the row before it has been deleted."""
    c = database.table.c
    live = sa.select(c.id, c.chain, c.due_at).where(c.dead_at.is_(None))
    make_head = database.dialect.update_by_id(database.table).values(due_at=database.dialect.now)
    make_head = make_head.where(c.due_at.is_(None), c.dead_at.is_(None))
    for some in batches(sorted(chains)):
        rows = connection.execute(live.where(c.chain.in_(some)).order_by(c.chain, c.position)).all()
        firsts = [chain[0] for chain in by_chain(rows).values() if chain[0].due_at is None]
        _apply(database, connection, make_head, firsts)


def _apply(database: Database, connection: Connection, statement: Any, rows: Sequence[Any]) -> int:
    """Run an UPDATE or a DELETE on these rows, and return how many it matched."""
    statement = statement.where(database.dialect.among(database.table.c.id, "ids"))
    return change_by_id(connection, statement, ids_of(rows))
