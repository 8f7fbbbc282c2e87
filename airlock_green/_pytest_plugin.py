"""The fixtures and the options. pytest loads this in every run, so it imports little."""

from __future__ import annotations

import sys
from collections.abc import AsyncIterator, Iterator
from os.path import normpath
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from .testing import Effects


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("airlock-green")
    group.addoption(
        "--airlock-leaks",
        action="store_true",
        help="List the lines that send mail, write over HTTP, queue a task or start a process "
        "directly, inside a request or a scope, with their callers. Mocked calls count too.",
    )
    group.addoption(
        "--airlock-leaks-file",
        metavar="FILE",
        help="As --airlock-leaks, and fail on a line or a caller that FILE does not list. "
        "A run of the whole suite writes a missing FILE.",
    )


def pytest_configure(config: pytest.Config) -> None:
    file = config.getoption("airlock_leaks_file")
    if file is not None or config.getoption("airlock_leaks"):
        from ._leaks.report.plugin import LeakRun

        path = None if file is None else Path(normpath(config.invocation_params.dir / file))
        config.pluginmanager.register(LeakRun(config, path), "airlock-leaks")


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session: pytest.Session) -> None:
    """Leave the name ``effects`` to another plugin that has it, before pytest reads fixtures."""
    ours = globals().get("effects")
    for name, plugin in session.config.pluginmanager.list_name_plugin():
        theirs = getattr(plugin, "__dict__", {}).get("effects")
        # A conftest's own fixture wins anyway, and may build on ours.
        if ours and theirs is not ours and type(theirs) is type(ours) and "conftest" not in name:
            del globals()["effects"]
            session.config.add_cleanup(lambda: globals().update(effects=ours))
            return


@pytest.fixture
def airlock_effects(request: pytest.FixtureRequest, _airlock_recording: Effects) -> Effects:
    """Record the effects that the test's code would have run, and run none of them.

    It is the `Effects` of a ``capture()`` block around the whole test.
    """
    # Not where a running test asks for it: that is in anyio's task already.
    planned = {"anyio_backend", "airlock_effects"} <= set(request.node.fixturenames)
    if planned and "anyio.pytest_plugin" in sys.modules:
        request.getfixturevalue("_airlock_recording_in_anyio")
    return _airlock_recording


@pytest.fixture
def effects(airlock_effects: Effects) -> Effects:
    """Short for ``airlock_effects``."""
    return airlock_effects


@pytest.fixture
def _airlock_recording() -> Iterator[Effects]:
    from .testing import capture

    with capture() as recorded:
        yield recorded


@pytest.fixture
def _airlock_frame(_airlock_recording: Effects) -> object:
    from ._core import frames

    return frames.current()


@pytest.fixture
async def _airlock_recording_in_anyio(_airlock_frame: Any) -> AsyncIterator[None]:
    """anyio runs tests in one task, whose Context may be older than the recorder."""
    from ._core import frames

    outer = frames.current()
    frames.set_current(_airlock_frame)
    yield
    frames.set_current(outer)
