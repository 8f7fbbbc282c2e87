"""A model instance in a row: its table, its key and its origin. `db._models` loads it again."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum
from types import MethodType
from typing import Any

import sqlalchemy as sa
from sqlalchemy.engine import Engine
from sqlalchemy.orm import InstanceState, Mapper

from ..._core import Intent, metadata_of
from ..._reporting import log
from ...db._models import (
    Binds,
    ModelLoader,
    Origin,
    OriginFinder,
    OutOfReach,
    PassedModel,
    all_mappers,
    bind_at,
    fingerprint,
    state_of,
)
from ...executors import _publishing
from .._delivery import GiveUp, Unknown
from .._hosts import OutboxHost
from .values import Reference, Refused

#: Stands for the fingerprint of the outbox's own database, which a relay may reach by another URL.
_OUTBOX = "outbox"


def unpack(intent: Intent) -> tuple[Any, tuple[Any, ...], dict[str, Any]]:
    """The task, arguments and keywords, with any partial applied and a model's method unbound."""
    task, args, kwargs = _publishing.unpack(intent)
    if isinstance(task, MethodType) and state_of(task.__self__) is not None:
        return task.__func__, (task.__self__, *args), kwargs
    return task, args, kwargs


@dataclass
class ModelReferences:
    """Says what stands in a row for each model of one intent, or why a relay could not load it."""

    #: The intent that is being checked or stored.
    intent: Intent
    #: Its app, if the outbox's relays run effects in that app.
    host: OutboxHost | None
    #: Returns the outbox's engine.
    get_engine: Callable[[], Engine]
    #: Whether this is only the check, for which a new instance needs no key yet.
    at_enqueue_line: bool
    _passed: dict[int, PassedModel] = field(default_factory=dict)
    _finder: OriginFinder | None = None

    def refer(self, value: object) -> Reference | None:
        """The reference to a model instance, or None for any other value. Raises `Refused`."""
        state = state_of(value)
        if state is None:
            return None
        if state.key is not None:
            mapper, key = sa.inspect(state.key[0]), state.key[1]
        elif state.pending and self.at_enqueue_line:
            mapper, key = state.mapper, _likely_key(state)
        else:
            raise Refused(
                f"is of type {state.class_.__name__}, and is not stored, so it has no key. Add it "
                f"to the session first, or pass plain data"
            )
        passed = self._remember(state)
        self._warn_if_deleted(passed, state)
        origin = passed.final_origin(self._binds())
        if origin.database == fingerprint(self.get_engine()):
            origin = origin._replace(database=_OUTBOX)
        elif self.at_enqueue_line and not self._can_be_loaded(mapper, origin):
            raise Refused(
                f"is of type {state.class_.__name__}, and is in a database on which the relay has "
                f"no session. Pass its key, and carry the tenant if there is one, or give Airlock "
                f"the session"
            )
        known = {name: each for name, each in origin._asdict().items() if each is not None}
        address = [mapper.class_.__name__, _table_of(mapper), _as_stored(mapper, key)]
        return Reference("model", address, known)

    def _binds(self) -> Binds:
        return {} if self.host is None else self.host.binds()

    def _remember(self, state: InstanceState[Any]) -> PassedModel:
        """Keep the origin with the intent, since the session may be gone when the row is stored."""
        instance, metadata = state.object, metadata_of(self.intent)
        self._passed = self._passed or {id(each.instance): each for each in metadata.borrowed}
        if id(instance) not in self._passed:
            self._finder = self._finder or OriginFinder(self._binds())
            self._passed[id(instance)] = self._finder.note(state)
            metadata.borrowed = [*metadata.borrowed, self._passed[id(instance)]]
        return self._passed[id(instance)]

    def _can_be_loaded(self, mapper: Mapper[Any], origin: Origin) -> bool:
        host = self.host
        if origin.database is None:
            return True  # Nothing is known against it.
        if host is None:
            return False
        if origin.bind is not None or origin.database in map(fingerprint, host.binds().values()):
            return True
        if not host.has_session:
            return False
        if not host.is_current() or bind_at(origin, host.session(), mapper) is not None:
            return True
        with host.own_context():  # A session that has written may have stopped using its replica.
            return bind_at(origin, host.session(), mapper) is not None

    def _warn_if_deleted(self, passed: PassedModel, state: InstanceState[Any]) -> None:
        session = state.session
        is_deleted = state.was_deleted or (session is not None and state.object in session.deleted)
        if is_deleted and not passed.was_warned_of:
            passed.was_warned_of = True
            message = (
                "Effect %s will be a dead letter: the %s that it was passed is being deleted, so "
                "no relay can load it. Pass the values that the effect needs"
            )
            host = metadata_of(self.intent).host
            log(host, logging.WARNING, message, self.intent.name, state.class_.__name__)


def _as_stored(mapper: Mapper[Any], key: tuple[Any, ...]) -> list[Any]:
    return [
        part.name if isinstance(part, Enum) and _enum_of(column) else part
        for column, part in zip(mapper.primary_key, key, strict=True)
    ]


def _likely_key(state: InstanceState[Any]) -> tuple[Any, ...]:
    """Values of the types that the flush will put in a new instance's key, or None for unknown."""
    key = []
    for column in state.mapper.primary_key:
        value = state.dict.get(state.mapper.get_property_by_column(column).key)
        default: Any = getattr(column, "default", None)
        # Only a type of the app's own can give a value that the outbox does not know.
        if value is None and default is not None and isinstance(column.type, sa.TypeDecorator):
            with suppress(Exception):  # It may be SQL, or need the context of a real INSERT.
                value = default.arg(None) if default.is_callable else None
        key.append(value)
    return tuple(key)


def load(loader: ModelLoader, host: OutboxHost | None, engine: Engine, stored: Reference) -> object:
    """Load the row of a model that is mapped already. Nothing is imported by its name."""
    name, table, stored_key = stored.value
    mapper = _mapper_for(host, name, table)
    # A key that the app has set as text may be no member's name. The column takes that text again.
    key = tuple(
        part if _enum_of(column) is None else _enum_of(column).__members__.get(part, part)
        for column, part in zip(mapper.primary_key, stored_key, strict=True)
    )
    try:
        instance = loader.load(mapper, key, _origin_from(stored.origin, engine))
    except OutOfReach as error:
        raise GiveUp(str(error)) from None
    if instance is None:
        shown = ", ".join(map(repr, stored_key))
        raise GiveUp(f"The {name} with the key {shown} is gone: it no longer exists in {table}")
    return instance


def _origin_from(stored: dict[str, Any] | None, engine: Engine) -> Origin | None:
    if stored is None:
        return None
    origin = Origin(*map(stored.get, Origin._fields))
    return origin._replace(database=fingerprint(engine)) if origin.database == _OUTBOX else origin


def _mapper_for(host: OutboxHost | None, name: str, table: str) -> Mapper[Any]:
    own_mappers = [] if host is None else host.mappers()
    found = _matching(own_mappers, name, table) or _matching(all_mappers(), name, table)
    if len(found) != 1:
        how_many = "More than one model is" if found else "No model is"
        raise Unknown(f"{how_many} mapped as {name} to the table {table!r} in this relay")
    return found[0]


def _matching(mappers: Iterable[Mapper[Any]], name: str, table: str) -> list[Mapper[Any]]:
    """By its table, so that a class can be renamed; by its name, where several share the table."""
    of_the_table = [each for each in mappers if _table_of(each) == table]
    of_the_name = [each for each in of_the_table if each.class_.__name__ == name]
    return of_the_name or [each for each in of_the_table if not each.single]


def _table_of(mapper: Mapper[Any]) -> str:
    return str(getattr(mapper.local_table, "fullname", mapper.class_.__name__))


def _enum_of(column: Any) -> Any:
    return getattr(column.type, "enum_class", None)
