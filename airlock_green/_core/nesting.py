"""Where the intents of a nested scope go when it flushes."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

from .buffer import Buffer, Slot, buffer_of, detach_slots, intents_in
from .dispatch import dispatch
from .errors import BufferLimitError, UsageError
from .intent import Intent
from .report import report_dropped
from .states import ACTIVE, DISCARDED, FLUSHED

if TYPE_CHECKING:
    from .scope import Scope


def hand_up(scope: Scope) -> list[Intent]:
    """Offer the buffer to each open ancestor, nearest first, and dispatch what passes them all."""
    buffer, slot = scope._buffer, scope._slot
    count = scope._max_intents - scope._room
    root, ancestor = scope, scope._parent
    # The usual case is the loop's first turn, for a parent with no hook, no verdict and room.
    if (
        ancestor is not None
        and ancestor._state is ACTIVE
        and not ancestor._has_hook
        and count <= ancestor._room
        and (slot is None or slot.attached)
    ):
        if slot is None or scope._mixed:
            capture(ancestor, slot, buffer, count)
        else:  # Nobody has seen this job's list, so its slot can stand in: one list less to keep.
            ancestor._room -= count
            slot += buffer
            scope._buffer = slot
        return []
    ancestor = _skip_flushed_ancestors(scope)
    dropped = None
    try:
        while ancestor is not None:
            offered = passed = None
            if ancestor._has_hook and ancestor._is_open() and (offered := intents_in(buffer)):
                detach_slots(buffer)
                passed = _ask(ancestor, scope, offered)
            # The hook may have yielded, so the ancestor's state is read after it.
            if ancestor._state is DISCARDED:
                dropped = "outlived: its scope was discarded"
            if dropped := (slot is not None and slot.dropped) or dropped:
                break
            if ancestor._state is not FLUSHED:
                if not (offered and passed):
                    capture(ancestor, slot, buffer, count)
                    return []
                held = [intent for intent in offered if id(intent) not in passed]
                capture(ancestor, slot, buffer_of(held), len(held))
                buffer = buffer_of([intent for intent in offered if id(intent) in passed])
                count, slot = len(passed), None
            root, ancestor = ancestor, ancestor._parent
    except BaseException as error:
        scope.undispatched.extend(intents_in(buffer))
        _drop(scope, buffer, f"undispatched: {type(error).__name__}")
        raise
    if dropped:
        _drop(scope, buffer, dropped)
        return []
    owner = scope
    while owner._is_job and owner._parent is not None:
        owner = owner._parent
    late = root._state is FLUSHED
    return dispatch(owner, root if late else owner, buffer, late=late)


def capture(ancestor: Scope, slot: Slot | None, buffer: Buffer, count: int) -> None:
    if count > ancestor._room:
        raise BufferLimitError(
            f"Capturing {count} intents, the last of them {intents_in(buffer)[-1].name}, would "
            f"take a scope past max_intents={ancestor._max_intents}. Raise that limit, or flush "
            f"in smaller scopes."
        )
    ancestor._room -= count
    ancestor._mixed = True
    place = slot if slot is not None and slot.attached else ancestor._buffer
    place += buffer, None, None


def _ask(ancestor: Scope, scope: Scope, offered: list[Intent]) -> set[int]:
    """The ids of the intents that `ancestor` lets through."""
    result = ancestor.before_descendant_flushes(scope, offered[:])
    hook = f"{type(ancestor).__name__}.before_descendant_flushes"
    if not isinstance(result, list):
        raise TypeError(
            f"{hook} must return a list of the intents to let through, not {type(result).__name__}"
        )
    passed = set(map(id, result))
    if not passed.issubset(map(id, offered)):
        raise UsageError(f"{hook} may return only intents that it was given; use enqueue() to add")
    return passed


def _drop(scope: Scope, buffer: Buffer, reason: str) -> None:
    detach_slots(scope._buffer, reason)
    report_dropped(scope, intents_in(buffer), reason, logging.WARNING)


def _skip_flushed_ancestors(scope: Scope) -> Scope | None:
    # Keeps a job that respawns itself from building an endless chain of finished scopes.
    parent = scope._parent
    while parent is not None and parent._state is FLUSHED and parent._parent is not None:
        parent = scope._parent = parent._parent
    return parent
