"""Model instances, stored as their table and key, and loaded again for the effect."""

from __future__ import annotations

from collections.abc import Iterable
from enum import Enum
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import InstanceState, Mapper, Session, mapperlib

from .._delivery import GiveUp, Unknown
from .values import Reference, Refused


def state_of(value: object) -> InstanceState[Any] | None:
    if isinstance(sa.inspect(type(value), raiseerr=False), Mapper):
        state: InstanceState[Any] = sa.inspect(value)
        return state
    return None


def refer(state: InstanceState[Any], may_be_pending: bool) -> Reference:
    """With `may_be_pending` it only checks: the key of a new instance comes with the flush."""
    if state.key is None:
        if may_be_pending and state.pending:
            return Reference("model", [])
        raise Refused(
            f"is of type {state.class_.__name__}, and is not stored, so it has no key. Add it to "
            f"the session first, or pass plain data"
        )
    mapper = sa.inspect(state.key[0])
    key = [
        part.name if isinstance(part, Enum) and _enum_of(column) else part
        for column, part in zip(mapper.primary_key, state.key[1], strict=True)
    ]
    return Reference("model", [mapper.class_.__name__, _table_of(mapper), key])


def load(session: Session, registry: Any, name: str, table: str, key: list[Any]) -> object:
    """Find the model among those that are mapped already. Nothing is imported."""
    registries = [registry] if registry is not None else []
    found = _find(registries, name, table) or _find(_all_registries(), name, table)
    if len(found) != 1:
        how_many = "More than one model is" if found else "No model is"
        raise Unknown(f"{how_many} mapped as {name} to the table {table!r} in this relay")
    (mapper,) = found
    parts = tuple(
        kind[part] if (kind := _enum_of(column)) else part
        for column, part in zip(mapper.primary_key, key, strict=True)
    )
    if (instance := session.get(mapper.class_, parts)) is None:
        shown = ", ".join(map(repr, key))
        raise GiveUp(f"The {name} with the key {shown} is gone: it no longer exists in {table}")
    return instance


def _find(registries: Iterable[Any], name: str, table: str) -> list[Mapper[Any]]:
    """By its table, so that a class can be renamed; by its name, where several share the table."""
    mappers = [each for r in registries for each in r.mappers if _table_of(each) == table]
    return [each for each in mappers if each.class_.__name__ == name] or [
        each for each in mappers if not each.single
    ]


def _all_registries() -> Iterable[Any]:
    return mapperlib._all_registries()  # noqa: SLF001


def _table_of(mapper: Mapper[Any]) -> str:
    return str(getattr(mapper.local_table, "fullname", mapper.class_.__name__))


def _enum_of(column: Any) -> Any:
    return getattr(column.type, "enum_class", None)
