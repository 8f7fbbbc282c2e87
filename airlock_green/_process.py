"""State that belongs to one process, and that a forked child must not take for its own.

Python's hooks for forks are not enough, because uWSGI forks its workers from C and calls none of
them. So `PerProcess` and `OwnerProcess` compare process ids, each time that they are asked.
"""

import os
from collections.abc import Callable
from os import getpid  # A test of the app's may mock `os.getpid`.
from typing import Generic, TypeVar

T = TypeVar("T")


class PerProcess(Generic[T]):
    """A value that each process makes for itself, at its first use there.

    A child keeps its parent's value out of reach, so that no finalizer of it closes a socket that
    the parent still uses. Threads that race may each call `make`, but all get the same value.
    """

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._values: dict[int, T] = {}

    def get(self) -> T:
        pid = getpid()
        if pid not in self._values:
            self._values.setdefault(pid, self._make())
        return self._values[pid]

    def peek(self) -> T | None:
        """The value, or None if this process has not made one."""
        return self._values.get(getpid())


class OwnerProcess:
    """The process that makes this object, for a callback or a loop that a fork would copy."""

    def __init__(self) -> None:
        self._pid = getpid()

    @property
    def is_current(self) -> bool:
        return getpid() == self._pid


def call_after_fork(function: Callable[[], object]) -> None:
    """Call `function` in each child, for what cannot wait until its next use there.

    A fork from C does not call it, and it is never unregistered.
    """
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)
