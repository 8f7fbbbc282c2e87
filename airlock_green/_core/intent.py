"""The record of one call that waits for a flush."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from .frames import Judging, current, set_current
from .naming import short_name

if TYPE_CHECKING:
    from .policies import Policy


class Intent:
    """A task and its arguments, held by reference. Immutable and unhashable."""

    __slots__ = (
        "__weakref__",
        "_args",
        "_kwargs",
        "_locals",
        "_name",
        "_options",
        "_origin",
        "_policies",
        "_refused_by",
        "_task",
    )

    def __init__(
        self,
        task: Callable[..., Any],
        args: Iterable[Any],
        kwargs: Mapping[str, Any] | None,
        origin: str | None = None,
        dispatch_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._task = task
        self._args = tuple(args)
        self._kwargs = dict(kwargs) if kwargs else None
        self._origin = origin
        self._options = dict(dispatch_options) if dispatch_options else None
        self._name: str | None = None
        self._locals: tuple[Policy, ...] = ()
        # The policies that have yet to judge it, innermost first, and the one that said no.
        self._policies: tuple[Policy, ...] = ()
        self._refused_by: Policy | None = None

    @property
    def task(self) -> Callable[..., Any]:
        return self._task

    @property
    def args(self) -> tuple[Any, ...]:
        return self._args

    @property
    def kwargs(self) -> dict[str, Any]:
        """A copy of the keyword arguments."""
        return dict(self._kwargs or ())

    @property
    def origin(self) -> str | None:
        return self._origin

    @property
    def dispatch_options(self) -> dict[str, Any]:
        """A copy of the executor's options; empty when none were given."""
        return dict(self._options or ())

    @property
    def name(self) -> str:
        return self._name or short_name(self._task)

    @property
    def local_policies(self) -> tuple[Policy, ...]:
        """The ``policy()`` blocks around the ``enqueue`` call, outermost first."""
        return self._locals

    def passes_local_policies(self) -> bool:
        """Ask the local policies now. The scopes' own policies may still drop the intent."""
        outer = current()
        set_current(Judging(outer))
        try:
            return all(policy.allows(self) for policy in reversed(self._locals))
        finally:
            set_current(outer)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Intent):
            return NotImplemented
        return self._fields() == other._fields()

    def _fields(self) -> tuple[object, ...]:
        return self._task, self._args, self._kwargs, self._origin, self._options, self.name

    def __str__(self) -> str:
        parts = [*map(repr, self._args), *(f"{k}={v!r}" for k, v in self.kwargs.items())]
        return f"{self.name}({', '.join(parts)})"

    def __repr__(self) -> str:
        origin = "" if self._origin is None else f" origin={self._origin!r}"
        options = "" if self._options is None else f" dispatch_options={self._options!r}"
        return f"<Intent {self}{origin}{options}>"
