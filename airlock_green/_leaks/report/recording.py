"""Gathering what a test run finds, also in the processes that it forks."""

from __future__ import annotations

import mmap
import pickle
import tempfile
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from ..._process import OwnerProcess
from .. import children
from ..findings import LeakListener, Send
from ..mocks.patching import unwatched_doubles
from ..stack import SourcePlace, read_stack
from ..watch import state_here

_LONGEST_TEST_ID = 4096


class Sighting(NamedTuple):
    """A send, and the test that reached it. The test is empty between tests."""

    send: Send
    test: str


@dataclass
class Findings:
    """What a run has found, or a part of it. It is pickled to cross to another process."""

    requests: int = 0
    #: The name of each, with a line that has called it, or None if no call was seen.
    unknown_mocks: set[tuple[str, SourcePlace | None]] = field(default_factory=set)
    #: The number of calls. It is 0 where a send is only given again with a higher risk.
    sightings: dict[Sighting, int] = field(default_factory=dict)

    def add(self, more: Findings) -> None:
        self.requests += more.requests
        self.unknown_mocks |= more.unknown_mocks
        for sighting, calls in more.sightings.items():
            self.sightings[sighting] = self.sightings.get(sighting, 0) + calls


class Recorder(LeakListener):
    """The listener of a whole test run.

    A live server is a fork that is killed at the end, so it writes each finding to a file at once.
    """

    counts_mocks = True

    def __init__(self) -> None:
        self._findings = Findings()
        self._lock = threading.RLock()
        self._owner = OwnerProcess()
        self._from_forks = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        #: Shared memory, since one live server may serve many tests.
        self._test = mmap.mmap(-1, _LONGEST_TEST_ID + 1)

    def set_test(self, test: str) -> None:
        name = test.encode(errors="replace")[:_LONGEST_TEST_ID] + b"\0"
        self._test[: len(name)] = name

    def at_this_moment(self) -> LeakListener:
        return _TestListener(self, self._test[: self._test.find(b"\0", 0)].decode(errors="replace"))

    def request_started(self) -> None:
        self.record(Findings(1, unknown_mocks={(name, None) for name in unwatched_doubles()}))

    def met_unknown_mock(self, name: str) -> None:
        origin, stack = state_here().origin, read_stack()
        start_of_thread = None if origin is None else origin.app_line  # It may be the target.
        place = stack.app_line or start_of_thread or stack.library_line
        self.record(Findings(unknown_mocks={(name, place)}))

    def record(self, findings: Findings) -> None:
        if self._owner.is_current:
            with self._lock:
                self._findings.add(findings)
        else:
            self._from_forks.write(pickle.dumps(findings))

    def finish(self) -> Findings:
        """Wait for stragglers, and return what this process, its forks and its workers found."""
        children.wait()
        self._from_forks.seek(0)
        with suppress(EOFError, pickle.UnpicklingError):  # A fork may be killed as it writes.
            while True:
                self.record(pickle.load(self._from_forks))
        with self._lock:  # A thread that is still running must not add to them.
            found, self._findings = self._findings, Findings()
        return found

    def close(self) -> None:
        self._from_forks.close()


@dataclass(eq=False)
class _TestListener(LeakListener):
    """Gives a thread's sends to the test that started it, though a later test runs by then."""

    counts_mocks = True

    _recorder: Recorder
    _test: str

    def found(self, send: Send) -> None:
        self._recorder.record(Findings(sightings={Sighting(send, self._test): 1}))

    def found_riskier(self, send: Send) -> None:
        self._recorder.record(Findings(sightings={Sighting(send, self._test): 0}))
