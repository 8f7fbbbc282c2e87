"""The core's former names, until the other packages have moved to the methods of `Scope`."""
# ruff: noqa: F401
# mypy: ignore-errors

import logging

from .._errors import FATAL, Refusal, add_note
from .._reporting import log, logger
from .enqueue import enqueue_intent as add
from .executor import _refuse_waiting as check_inline
from .executor import option_checks
from .intent import metadata_of
from .nesting import Nesting
from .surroundings import Surroundings


def decide(scope, flush, level=logging.DEBUG):
    scope._decide_(flush, level)


def is_decided(scope):
    return scope._is_decided_


def settle(scope, error, objection=None):
    scope._end_(error, objection)


def watch(scope, watcher):
    scope._watch_(watcher)


def before_end(scope, call):
    scope._before_end_(call)


def let_units_through(scope):
    scope._describe_(Nesting(captures="unless independent", is_implicit=True))


def watchers_of(scope):
    return scope._watchers_


def watchers_here():
    return Surroundings().watchers


def fallback_here():
    return Surroundings().fallback


def holds_back():
    return Surroundings().holds_back


def is_finalizing():
    return Surroundings().in_finalizer


def executor_of(scope):
    return scope._executor_


def root_of(scope):
    return scope._root_


def has_reached(scope, outer):
    return scope._has_reached_(outer)


def has_hook(scope):
    return scope._has_hook_


def is_open(scope):
    return scope._is_open_


def is_inside(scope, outer):
    return scope is not None and scope._is_inside_(outer)


def sure_executor(scope):
    return scope._sure_executor_()


def undo(scope, entries, reason, level):
    scope._undo_(entries, reason, level)


def mark_stored(intents):
    for intent in intents:
        metadata_of(intent).mark_stored()


def status_of(intent):
    return metadata_of(intent).status


def is_owed(intent):
    return metadata_of(intent).is_owed


def is_waiting(intent):
    return metadata_of(intent).is_waiting


def set_arguments(intent, args, kwargs, task=None):
    intent._set_call_(args, kwargs, task)


def copy_of(intent):
    return intent._copy_()
