"""Intents, policies and scopes. Nothing here knows a framework, a queue or a database.

Other packages use these named operations, and never the private attributes of a scope or an intent.
"""

from .adapters import (
    Turns,
    clean_up_after,
    decide,
    executor_of,
    has_reached,
    is_decided,
    let_units_through,
    mark_stored,
    root_of,
    settle,
    standby_here,
    sure_executor,
    undo,
    watch,
    watchers_here,
)
from .boundaries import Boundaries
from .buffer import Slot, intents_in, seal
from .dispatch import FATAL, OnError, allowed, attempt
from .enqueue import add, holds_back, no_scope_advice
from .errors import Refusal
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
from .frames import Block, Unscoped, Watcher
from .intent import Host, JobContext, copy_of, details, fate, is_waiting, set_arguments
from .jobs import (
    Connection,
    Place,
    call_watched,
    open_group,
    open_job,
    open_stream,
    reserve,
    reserve_in,
    run_job,
)
from .outcome import Report, log, logger
from .scope import abort, give_up, has_hook, is_inside, is_open

__all__ = [
    "FATAL",
    "BatchExecutor",
    "Block",
    "Boundaries",
    "Connection",
    "Host",
    "JobContext",
    "NotStarted",
    "OnError",
    "Place",
    "Refusal",
    "Report",
    "Slot",
    "Turns",
    "Unscoped",
    "Watcher",
    "abort",
    "add",
    "allowed",
    "attempt",
    "call_watched",
    "call_within",
    "check_executor",
    "check_inline",
    "clean_up_after",
    "copy_of",
    "decide",
    "details",
    "executor_of",
    "fate",
    "give_up",
    "has_hook",
    "has_reached",
    "holds_back",
    "intents_in",
    "is_decided",
    "is_inside",
    "is_open",
    "is_waiting",
    "let_units_through",
    "log",
    "logger",
    "mark_stored",
    "no_scope_advice",
    "open_group",
    "open_job",
    "open_stream",
    "option_checks",
    "refuse_unstarted",
    "reserve",
    "reserve_in",
    "root_of",
    "run_effect",
    "run_inline",
    "run_job",
    "seal",
    "set_arguments",
    "settle",
    "standby_here",
    "sure_executor",
    "undo",
    "watch",
    "watchers_here",
]
