"""A scope for code that has none: it takes a bare ``enqueue``, and is otherwise not to be seen."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from .._errors import UsageError
from .frames import Block, DetachedFrame, Frame
from .intent import Intent, metadata_of
from .scope import Scope
from .watcher import Watcher

GENERATIONS = 100
#: `AppScopeFactory.open`, which this file cannot import.
Opener: TypeAlias = Callable[..., Scope]
#: What a block that has ended unused has in place of a scope.
_ENDED = Scope()
_ENDED.flush()


class FallbackScope(Block):
    """A block whose bare ``enqueue`` calls wait in `scope`, which ends when the block does.

    `scope` is never current, so a scope that is opened in the block is not nested in it.
    """

    _hides_scopes_ = True

    def __init__(
        self, opener: Opener, watchers: tuple[Watcher, ...], work: object, effect: Intent | None
    ) -> None:
        self._opener = opener
        self._work = work
        self.watchers = watchers
        #: The effect that runs in the block, if one does.
        self.effect = effect
        #: Only the first counts, so that threads agree.
        self._scopes: list[Scope] = []

    @property
    def scope(self) -> Scope:
        """It is made at its first use, which most blocks never come to."""
        if not self._scopes:
            counter = () if self.effect is None else (_Generation(self.effect),)
            scope = self._opener(counter + self.watchers, self._work, hidden_in=self._previous_)
            self._scopes.append(scope)
        return self._scopes[0]

    def seen_from(self, frame: Frame) -> Frame:
        """The scope's policies and watchers, inside those of the blocks up to `frame`."""
        scope = self.scope
        policies = [p for p in frame._policies_ if not any(p is own for own in scope._policies_)]
        watchers = [each for each in frame._watchers_ if each not in self._watchers_]
        return DetachedFrame((*policies, *scope._policies_), (*watchers, *scope._watchers_))

    def after_job(self) -> None:
        """Tell the scope's watchers that the block's work has returned."""
        if self._scopes:
            for watcher in self._scopes[0]._watchers_:
                watcher.after_job()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            super().__exit__(kind, error, traceback)
        finally:
            self._scopes.append(_ENDED)
            if self._scopes[0] is not _ENDED:
                self._end(self._scopes[0], error)

    def _end(self, scope: Scope, error: BaseException | None) -> None:
        first = scope._watchers_[0] if self.effect is not None else None
        if isinstance(first, _Generation) and scope.intents:
            first.family.end_in_turn(partial(scope._end_, error))
        else:
            scope._end_(error)


class _EffectFamily:
    """An effect, the effects that it enqueues, theirs, and so on."""

    def __init__(self) -> None:
        self.is_stopped = False
        #: While `end_in_turn` is at work, the ends that the running effects have asked for.
        self._arrived: list[Callable[[], None]] | None = None

    def end_in_turn(self, end_scope: Callable[[], None]) -> None:
        """Call `end_scope` from a loop, since a hundred generations would not fit on the stack."""
        if self._arrived is not None:
            self._arrived.append(end_scope)
            return
        self._arrived = []
        due = deque([end_scope])
        failure = None
        while due:
            try:
                due.popleft()()
            except BaseException as error:
                failure = failure or error
            due.extendleft(reversed(self._arrived))
            self._arrived.clear()
        self._arrived = None
        if failure is not None:
            raise failure


class _Generation(Watcher):
    """Counts how many effects have led to the one that is running, and stops a circle."""

    def __init__(self, effect: Intent) -> None:
        before: _Generation | None = metadata_of(effect).generation
        self.number: int = 1 if before is None else before.number + 1
        self.family: _EffectFamily = _EffectFamily() if before is None else before.family

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
        # The whole family stops, or effects that each enqueue two would go on all but for ever.
        if self.number >= GENERATIONS:
            self.family.is_stopped = True
        if self.family.is_stopped:
            raise UsageError(
                f"Cannot enqueue {intent.name}: effects have gone on enqueuing effects for "
                f"{GENERATIONS} generations. Is there a circle? Work that repeats belongs in a "
                f"task queue."
            )
        metadata_of(intent).generation = self
