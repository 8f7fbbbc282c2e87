"""Hold side effects until the outermost scope decides that they may run."""

# isort: off
from ._greenlet_check import GreenletVersionError  # Runs the check, so it comes first.
# isort: on

from typing import TYPE_CHECKING

from . import signals
from ._core.configuration import configure, get_configuration, reset_configuration, scope, scoped
from ._core.enqueue import enqueue, policy
from ._core.intent import Executor, Intent, Policy
from ._core.policies import AllowAll, AssertNoEffects, BlockTasks, DropAll, LogOnFlush
from ._core.scope import Scope
from ._core.surroundings import get_current_scope
from ._errors import (
    AirlockError,
    BufferLimitError,
    NoScopeError,
    PolicyEnqueueError,
    PolicyViolation,
    ScopeStateError,
    UsageError,
)
from ._leaks.exemptions import allow_direct

if TYPE_CHECKING:
    from ._greenlets import Pool, TaskGroup, spawn
else:

    def __getattr__(name):
        # gevent is most of the import time, and the pytest plugin loads in every test run.
        if name in ("Pool", "TaskGroup", "spawn"):
            from . import _greenlets

            return globals().setdefault(name, getattr(_greenlets, name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "AirlockError",
    "AllowAll",
    "AssertNoEffects",
    "BlockTasks",
    "BufferLimitError",
    "DropAll",
    "Executor",
    "GreenletVersionError",
    "Intent",
    "LogOnFlush",
    "NoScopeError",
    "Policy",
    "PolicyEnqueueError",
    "PolicyViolation",
    "Pool",
    "Scope",
    "ScopeStateError",
    "TaskGroup",
    "UsageError",
    "allow_direct",
    "configure",
    "enqueue",
    "get_configuration",
    "get_current_scope",
    "policy",
    "reset_configuration",
    "scope",
    "scoped",
    "signals",
    "spawn",
]
