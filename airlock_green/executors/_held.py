"""A queue's own call, such as ``.delay()``, that waits for the flush. This imports no queue."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

from .._core import add, metadata_of
from .._core.errors import UsageError
from .._core.intent import Intent
from ._options import check_not_before

_IMMUTABLE = frozenset(
    (type(None), bool, int, float, str, bytes, date, datetime, time, timedelta, Decimal, UUID)
)


class Runner:
    """Finishes a held call from where it stopped, so that no override of it runs twice."""

    #: Plain data, from which `runner_for` finds the like of this runner in another process.
    note: dict[str, Any]

    def __call__(self, intent: Intent) -> None:
        raise NotImplementedError


#: By the ``by`` of a note. Each queue's module adds its own.
finders: dict[str, Callable[[Mapping[str, Any]], Runner | None]] = {}


def runner_for(note: Mapping[str, Any]) -> Runner | None:
    find = finders.get(note["by"])
    return None if find is None else find(note)


def hold(intent: Intent, runner: Runner) -> None:
    check_not_before(intent)
    metadata_of(intent).runner = runner
    add(intent)


class NamedTask:
    """A Celery task of which this process may know only the name."""

    def __init__(self, app: Any, name: str) -> None:
        self.app, self.name = app, name

    def __call__(self, /, *args: Any, **kwargs: Any) -> None:
        self.apply_async(args, kwargs)

    def apply_async(self, args: Any, kwargs: Any, **options: Any) -> Any:
        return self.app.send_task(self.name, args, kwargs, **options)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NamedTask) and (self.app, self.name) == (other.app, other.name)

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        return f"<Celery task {self.name}>"


class RQFunction:
    """A function that only RQ's worker imports."""

    def __init__(self, import_path: str) -> None:
        self.import_path = self.name = import_path

    def __call__(self, /, *args: object, **kwargs: object) -> None:
        raise UsageError(f"{self.import_path} is a job for RQ, so it needs an RQExecutor")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RQFunction) and self.import_path == other.import_path

    def __hash__(self) -> int:
        return hash(self.import_path)

    def __repr__(self) -> str:
        return f"<RQ job {self.import_path}>"


def copied(value: Any, other: Callable[[Any], Any] = lambda value: value) -> Any:
    """Copy lists, tuples, sets and dicts to any depth. `other` gets what else might change."""
    kind = type(value)
    if kind in _IMMUTABLE:
        return value
    if kind is dict:
        return {copied(key, other): copied(each, other) for key, each in value.items()}
    if kind in (list, tuple, set, frozenset):
        return kind([copied(each, other) for each in value])
    return other(value)


class _NotPlain(Exception):
    pass


def _not_plain(value: object) -> None:
    raise _NotPlain


def fixed(value: Any, read_back: Callable[[], Any]) -> Any:
    """`value` as it is now. Plain data is copied, so that policies and tests see its own types.

    Of anything else, only the queue's serializer knows what is sent: `read_back` returns that.
    """
    try:
        return copied(value, _not_plain)
    except (_NotPlain, RecursionError):
        return read_back()
