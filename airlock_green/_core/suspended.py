"""A scope around code that runs in turns, as a generator does."""

from __future__ import annotations

from .frames import current, set_current
from .scope import Scope


class SuspendedScope:
    """An active scope that is current only inside ``with`` blocks of this object."""

    def __init__(self, scope: Scope) -> None:
        """Take `scope`, which is current, out of the way."""
        self.scope = scope
        self._suspend()

    def __enter__(self) -> None:
        self.scope._resume_at_(self._innermost)

    def __exit__(self, *exc_info: object) -> None:
        if self.scope.is_active:
            self._suspend()

    def _suspend(self) -> None:
        #: Where the code left off. It may hold a scope or a policy open across a yield.
        self._innermost = current()
        set_current(self.scope._previous_)
