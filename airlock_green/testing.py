"""Record effects in a test, and run none of them. Find the calls that should have been effects."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import takewhile
from typing import Any, NamedTuple

from . import get_configuration
from ._core import (
    AppScopeFactory,
    Block,
    Executor,
    Intent,
    JobContext,
    Scope,
    Slot,
    Watcher,
    add_outermost_policy,
    allowed,
    check_intent,
    frames,
    metadata_of,
    run_effect,
    run_inline,
)
from ._errors import NoScopeError
from ._leaks.allowing import ScopeOfTest, allow_direct
from ._leaks.finder import find_leaks
from ._leaks.stack import read_stack
from ._leaks.watching import Leak
from ._naming import dotted_names

__all__ = ["Dropped", "Effects", "Leak", "capture", "find_leaks"]


class Dropped(NamedTuple):
    intent: Intent
    reason: str


class _Recorder(ScopeOfTest):
    """The outermost scope of a test. It never settles, so nothing under it reaches an executor."""

    def __init__(self) -> None:
        super().__init__()
        self.log = _EnqueueLog(self)
        #: The job context and the executor that each intent would have had, by the intent's id.
        self.ways: dict[int, tuple[JobContext | None, Executor]] = {}

    def before_descendant_flushes(
        self, exiting_scope: Scope, intents: list[Intent]
    ) -> list[Intent]:
        way = exiting_scope.job_context, exiting_scope._executor_
        self.ways.update(dict.fromkeys(map(id, intents), way))
        return []


class _EnqueueLog(Watcher):
    """Sees each intent at its ``enqueue`` line, and does there what its root scope would."""

    def __init__(self, recorder: Scope) -> None:
        self._recorder = recorder
        self.intents: list[Intent] = []

    def _root(self, scope: Scope) -> Scope | None:
        """The root that `scope` has in production. None if a second recorder stands between."""
        inside = list(takewhile(lambda each: each is not self._recorder, scope._lineage_()))
        # Where there is no scope, a job opens a plain `scope()`, for which the recorder stands.
        if not inside or inside[-1]._nesting_.sends_as_parent:
            return self._recorder
        return None if isinstance(inside[-1], _Recorder) else inside[-1]

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
        # Any other root has taken the configured policy already, or has one in its place.
        policy = get_configuration()["policy"]
        if policy is not None and self._root(scope) is self._recorder:
            add_outermost_policy(policy, intent)

    def after_enqueue(self, entry: Intent | Slot, scope: Scope) -> None:
        if not isinstance(entry, Intent):
            return
        self.intents.append(entry)
        if (root := self._root(scope)) is None:
            return
        executor = _usual_executor() if root is self._recorder else root._executor_
        refusal = None if executor is None else _refusal_by(executor, entry)
        if refusal is not None:
            stack = read_stack()
            warnings.warn_explicit(
                f"{entry.name} is recorded here, but would be refused in production: {refusal}",
                UserWarning,
                *stack.app_line or stack.library_line,
            )


def _refusal_by(executor: Executor, intent: Intent) -> Exception | None:
    try:
        check_intent(executor, intent)
    except Exception as error:
        if allowed([intent]):  # What a policy drops never reaches the executor.
            return error
    return None


def _usual_executor() -> Executor | None:
    """For an intent that only the recorder holds: the current Flask app's, or the configured."""
    flask = sys.modules.get("flask")
    executor: Executor | None = None
    if flask is not None and flask.has_app_context():
        executor = getattr(flask.current_app.extensions.get("airlock"), "executor", None)
    return get_configuration()["executor"] if executor is None else executor


class _NoScope(Watcher):
    """Keeps the recorder from hiding that an effect has no scope in production."""

    def __init__(self, recorder: Scope) -> None:
        self._recorder = recorder

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
        # With no scope, a queue's own call would publish at once.
        if scope is self._recorder and metadata_of(intent).runner is None:
            raise NoScopeError(
                f"Cannot enqueue {intent.name} from an effect without a scope of its own. Decorate "
                f"the effect with @scoped."
            )


class _AsEffect(Block):
    """A block that is directly in the recorder, and acts as if it had no scope."""

    _hides_scopes_ = True

    def __init__(self, recorder: Scope) -> None:
        self._recorder = recorder

    def __enter__(self) -> None:
        self._outer = frames.current()
        frames.set_current(self._recorder)
        super().__enter__()
        self._watchers_ = (_NoScope(self._recorder), *self._watchers_)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        frames.unwind(self, self._outer)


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
        allowed(self._recorder.intents)
        fates = [(intent, metadata_of(intent).status) for intent in self._recorder.log.intents]
        return [
            Dropped(intent, end.why)
            for kinds in (("dropped", "undone"), ("refused",))  # Policies judge at the very end.
            for intent, end in fates
            if end is not None and end.kind in kinds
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
        metadata_of(wanted).name = task if isinstance(task, str) else None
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
        for intent in due:
            self._ran.add(id(intent))
            self._run(intent._copy_(), *self._recorder.ways.get(id(intent), (None, run_inline)))
        return due

    def _run(self, intent: Intent, context: JobContext | None, executor: Executor) -> None:
        with _AsEffect(self._recorder), ExitStack() as stack:
            if metadata_of(intent).host is None and _is_outbox(executor):  # As its relay would.
                relay = AppScopeFactory(None, executor, "raise", None)
                stack.enter_context(relay.open_fallback((), intent, intent))
            run_effect(_call, intent, context)

    def _listing(self) -> str:
        sections = {
            "Enqueued": [str(intent) for intent in self.intents],
            "Dropped": [f"{intent}  [{reason}]" for intent, reason in self.dropped],
        }
        return "\n".join(
            "\n  ".join([f"{title}:", *(lines or ["nothing"])]) for title, lines in sections.items()
        )


def _is_outbox(executor: Executor) -> bool:
    outbox = sys.modules.get("airlock_green.outbox")  # It needs SQLAlchemy, which may be absent.
    return outbox is not None and isinstance(executor, outbox.Outbox)


def _call(intent: Intent) -> None:
    """Call the task's body as a worker would, and publish nothing."""
    # These are not imported above, because they bring gevent.
    from .executors._publishing import unpack
    from .executors._queues import queue_of

    task, args, kwargs = unpack(intent)
    queue = queue_of(task)
    if queue is None:
        run_inline(Intent(task, args, kwargs))
        return
    body = queue.body_of(task)
    if body is not None:  # Otherwise another service has the task.
        with allow_direct():  # The body may have a scope, but it is the effect.
            run_inline(Intent(body, args, kwargs))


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
    recorder.__enter__()
    recorder._watch_(recorder.log)
    try:
        yield Effects(recorder)
    finally:
        if recorder.is_active:
            recorder.exit()
