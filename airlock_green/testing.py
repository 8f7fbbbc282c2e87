"""Record effects in a test, and run none of them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ._core.dispatch import allowed, policy_reason
from ._core.errors import NoScopeError
from ._core.executor import JobContext, call_within, is_buffered_message, run_inline
from ._core.factory import get_configuration
from ._core.frames import PolicyBlock, current, set_current, unwind
from ._core.intent import Intent
from ._core.naming import dotted_names
from ._core.scope import Scope

__all__ = ["Dropped", "Effects", "capture"]


class Dropped(NamedTuple):
    intent: Intent
    reason: str


class _Recorder(Scope):
    """The outermost scope of a test. It never settles, so nothing under it reaches an executor."""

    _is_recorder = True

    def __init__(self) -> None:
        super().__init__(get_configuration()["policy"])
        self._journal = []
        #: The job context that each intent would have run in, by the intent's id.
        self.contexts: dict[int, JobContext | None] = {}

    def before_descendant_flushes(
        self, exiting_scope: Scope, intents: list[Intent]
    ) -> list[Intent]:
        self.contexts.update(dict.fromkeys(map(id, intents), exiting_scope.job_context))
        return []


class _OwnScopeOnly:
    """Keeps the recorder from hiding that an effect has no scope in production."""

    def __init__(self, recorder: Scope) -> None:
        self._recorder = recorder

    def on_enqueue(self, intent: Intent) -> None:
        if current()._owner() is self._recorder and not is_buffered_message(intent):
            raise NoScopeError(
                f"Cannot enqueue {intent.name} from an effect without a scope of its own. Decorate "
                f"the effect with @scoped."
            )

    def allows(self, intent: Intent) -> bool:
        return True


class Effects:
    """What `capture` has recorded so far. It stays readable after the block."""

    def __init__(self, recorder: _Recorder) -> None:
        self._recorder = recorder
        self._ran: set[int] = set()

    @property
    def intents(self) -> list[Intent]:
        """What would have been dispatched, in order."""
        return allowed(self._recorder.intents)

    @property
    def dropped(self) -> list[Dropped]:
        """What was enqueued and would not have run, each with its reason."""
        recorded = self._recorder.intents
        allowed(recorded)
        journal = self._recorder._journal or ()
        return [
            *(Dropped(intent, why) for intent, outcome, why in journal if outcome == "dropped"),
            *(
                Dropped(i, policy_reason(i._refused_by))
                for i in recorded
                if i._refused_by is not None
            ),
        ]

    def assert_enqueued(
        self, task: Callable[..., Any] | str, /, *args: Any, **kwargs: Any
    ) -> Intent:
        """Return the first intent of this task, or name, with exactly these arguments."""
        __tracebackhide__ = True
        for intent in self.intents:
            if _is_task(intent, task) and _has_arguments(intent, args, kwargs):
                return intent
        wanted = Intent(print if isinstance(task, str) else task, args, kwargs)
        wanted._name = task if isinstance(task, str) else None
        raise AssertionError(f"Expected {wanted} to be enqueued.\n{self._listing()}")

    def assert_none(self) -> None:
        """Assert that nothing would have been dispatched."""
        __tracebackhide__ = True
        if self.intents:
            raise AssertionError(f"Expected no effects.\n{self._listing()}")

    def run(self) -> list[Intent]:
        """Call, here, the recorded effects that have not run yet, and return them.

        What they enqueue is recorded in turn, and waits for the next call.
        """
        due = [intent for intent in self.intents if id(intent) not in self._ran]
        outer, block = current(), PolicyBlock(self._recorder, _OwnScopeOnly(self._recorder))
        set_current(block)
        try:
            for intent in due:
                self._ran.add(id(intent))
                task: Any = intent.task
                if hasattr(type(task), "call_local"):  # Calling a Huey task would enqueue it.
                    task = task.call_local
                context = self._recorder.contexts.get(id(intent))
                call_within(context, run_inline, Intent(task, intent.args, intent.kwargs))
        finally:
            unwind(block, outer)
        return due

    def _listing(self) -> str:
        sections = {
            "Enqueued": [str(intent) for intent in self.intents],
            "Dropped": [f"{intent}  [{reason}]" for intent, reason in self.dropped],
        }
        return "\n".join(
            "\n  ".join([f"{title}:", *(lines or ["nothing"])]) for title, lines in sections.items()
        )


def _is_task(intent: Intent, task: object) -> bool:
    if isinstance(task, str):
        return task == intent.name or task in dotted_names(intent.task)
    return intent.task == task


def _has_arguments(intent: Intent, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    if (intent.args, intent.kwargs) == (args, kwargs):
        return True
    try:  # `send(7)` is the same call as `send(order=7)`.
        bind = inspect.signature(intent.task).bind
        return bind(*intent.args, **intent.kwargs) == bind(*args, **kwargs)
    except (TypeError, ValueError):
        return False


@contextmanager
def capture() -> Iterator[Effects]:
    """Record what is enqueued inside the block, whatever executor it was meant for."""
    recorder = _Recorder()
    recorder._enter()
    try:
        yield Effects(recorder)
    finally:
        if recorder.is_active:
            recorder.exit()
