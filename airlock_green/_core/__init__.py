"""Intents, policies, scopes and dispatch. Nothing here knows a framework, a queue or a database.

Other packages import the names below from here, and nothing from the files of this package.

The files use these words:

- A *frame* is what surrounds a line of code: a scope, or a block such as that of ``policy()``.
- A *root* is a scope with no parent. It is the one that dispatches, with its own executor.
- A scope's *verdict* says whether it flushes or discards, and for what reason.
- A *place* is where a job was submitted: the frame there, and a *slot*, which is a list that keeps
  the job's position among the intents of the submitter's scope.
- An intent is *owed* once the writes before it are committed. A later failure does not drop it.
- An *app scope* is one that an `AppScopeFactory` opens: a request's, a unit's or a fallback scope.
- A *fallback scope* takes a bare ``enqueue`` in code that has no scope, such as an effect.

`Scope` and `Intent` are public classes, and `Scope` is subclassed by apps. So their members have
three kinds of name, as those of `enum.Enum` have:

- ``flush`` is public, and stays for good.
- ``_decide_``, with an underscore at each end, is for the library's own packages. It is no promise,
  and it cannot collide with a name in an app's subclass. Only the object itself assigns to one.
- ``_state`` is for the class's own file. ruff holds that border.
"""

# Each import below is part of the interface.
# ruff: noqa: F401
# mypy: implicit-reexport

from . import frames
from .app_scopes import AppScopeFactory, FallbackScope
from .buffer import Slot, intents_in, mark_committed
from .configuration import each_call_in
from .configuration import scope as make_scope
from .dispatch import run_until_failure
from .enqueue import enqueue_intent, no_scope_advice
from .executor import (
    BatchExecutor,
    CheckingExecutor,
    NotStarted,
    OnError,
    call_within,
    check_executor,
    check_intent,
    checked_by,
    drop_outbox_options,
    refusal_by,
    refuse_unstarted,
    run_effect,
    run_inline,
)
from .frames import Block, ScopeWork, Watcher, WorkKind
from .intent import OWED, DropCause, Executor, Host, Intent, JobContext, Policy, metadata_of
from .jobs import open_job, reserve, run_job
from .nesting import (
    Nesting,
    Place,
    bypass_jobs,
    has_reached,
    is_inside,
    lineage,
    root_executor,
    root_of,
    sure_executor,
    without_parent,
)
from .outcome import OutcomeReporter, drop_undone
from .policies import add_outermost_policy, allowed
from .scope import Scope
from .surroundings import Surroundings, SuspendedScope, clean_up_in_finalizer, get_current_scope
