"""Turning the watch on and off."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from .._core import Host
from . import children, clients, flask_requests
from .findings import Leak, LeakListener, Send, listeners
from .mocks import patching
from .patches import Patches
from .watch import Guard, state_here

_for_calls = Patches([*clients.PATCHES, *children.PATCHES, *flask_requests.PATCHES])
_for_mocks = Patches([*patching.PATCHES, *flask_requests.MOCK_PATCHES])


@contextmanager
def listening(listener: LeakListener) -> Iterator[None]:
    """Watch the whole process for `listener` during the block."""
    with ExitStack() as installed:
        installed.enter_context(_for_calls)
        if listener.counts_mocks:
            installed.enter_context(_for_mocks)
        listeners.append(listener)
        try:
            yield
        finally:
            listeners.remove(listener)
            state_here().call = None
            if not listeners:
                children.started.clear()


@dataclass(eq=False)
class _LeakList(LeakListener):
    counts_mocks: bool
    leaks: list[Leak] = field(default_factory=list)

    def found(self, send: Send) -> None:
        self.leaks.append(send.leak)


@contextmanager
def find_leaks(*, mocks: bool = False) -> Iterator[list[Leak]]:
    """List the side effects that Flask requests and scopes make directly during a block.

    It sees mail, writes over HTTP, queued tasks and new processes. It watches the whole process,
    stops no call, and needs no change to the app. An effect, the body of a queue's task, a call
    in `allow_direct()` and the test's own calls are no leaks.

    The end of the block waits up to a second for the threads and greenlets that the watched code
    started, so read the list after the block.

    Args:
        mocks: Whether a call of a mock counts as the call that the mock replaced, as it does for
            ``pytest --airlock-leaks``. The mock may come from ``unittest.mock``, pytest-mock or
            ``monkeypatch``, before the block or inside it.

    Yields:
        A list, to which each `Leak` is added as it happens.

    Example:
        >>> import subprocess
        >>> from unittest import mock
        >>> from flask import Flask
        >>> from airlock_green.testing import find_leaks
        >>> app = Flask("shop")
        >>> @app.post("/checkout")
        ... def checkout():
        ...     subprocess.run(["lpr", "label.pdf"])
        ...     return "ok"
        >>> with mock.patch("subprocess.run"), find_leaks(mocks=True) as leaks:
        ...     response = app.test_client().post("/checkout")
        >>> [(leak.kind, leak.target) for leak in leaks]
        [('process', 'lpr')]
    """
    listener = _LeakList(counts_mocks=mocks)
    with listening(listener):
        earlier = len(children.started)
        yield listener.leaks
        children.wait(skip=earlier)


def guard(host: Host, refuses: bool) -> Guard:
    """A watcher for an app's scopes. The patches then stay until the process ends."""
    _for_calls.__enter__()
    return Guard(host, refuses)
