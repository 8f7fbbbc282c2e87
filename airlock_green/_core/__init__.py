"""Intents, policies and scopes. Nothing here knows a framework, a queue or a database.

Other packages use these named operations, and never the private attributes of a scope or an intent.
"""
# ruff: noqa: F401

from .adapters import (
    SuspendedScope,
    before_end,
    clean_up_after,
    decide,
    executor_of,
    fallback_here,
    has_reached,
    is_decided,
    is_finalizing,
    let_units_through,
    mark_stored,
    root_of,
    settle,
    sure_executor,
    undo,
    watch,
    watchers_here,
    watchers_of,
)
from .buffer import Slot, intents_in, mark_committed
from .dispatch import FATAL, OnError, allowed, attempt
from .enqueue import add, holds_back, no_scope_advice
from .errors import Refusal, add_note
from .executor import (
    BatchExecutor,
    NotStarted,
    call_within,
    check_executor,
    check_inline,
    option_checks,
    refuse_unstarted,
    run_effect,
    run_inline,
)
from .factory import each_call_in
from .fallback import FallbackScope
from .frames import Block, Unscoped, Watcher
from .intent import (
    Host,
    JobContext,
    copy_of,
    is_owed,
    is_waiting,
    metadata_of,
    set_arguments,
    status_of,
)
from .jobs import (
    Connection,
    Place,
    check_at_dispatch,
    open_group,
    open_job,
    open_stream,
    reserve,
    reserve_in,
    run_job,
)
from .outcome import OutcomeReporter, log, logger
from .scope import abort, give_up, has_hook, is_inside, is_open
from .scope_factory import AppScopeFactory
