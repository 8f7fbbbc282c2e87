"""Gathering what a test run finds, also in the processes that it forks."""

from __future__ import annotations

import json
import mmap
import tempfile
import threading
from collections import Counter
from collections.abc import Iterable
from os import getpid
from typing import Any, NamedTuple

from ..finder import PatientListener
from ..findings import Leak, LeakListener, Risk, Send
from ..mocks.patching import unwatched_doubles
from ..stack import Line

_LONGEST_TEST_ID = 4096


class Sighting(NamedTuple):
    """A send, and the test that reached it. The test is empty between tests."""

    send: Send
    test: str


class Findings:
    """All that a run has found. Other processes hand theirs over as events, which are JSON."""

    def __init__(self) -> None:
        self.requests = 0
        self.unknown_mocks: set[str] = set()
        #: The number of calls. It is 0 where a send is only given again with a higher risk.
        self.sightings: Counter[Sighting] = Counter()
        self._lock = threading.RLock()

    def add(self, events: Iterable[Any]) -> None:
        with self._lock:
            for kind, *fields in events:
                if kind == "requests":
                    self.requests += fields[0]
                elif kind == "mock":
                    self.unknown_mocks.add(fields[0])
                else:
                    send, test, calls = fields
                    self.sightings[Sighting(_as_send(*send), test)] += calls

    def as_json(self) -> str:
        with self._lock:
            sends = [("send", *sighting, calls) for sighting, calls in self.sightings.items()]
            mocks = [("mock", name) for name in self.unknown_mocks]
            return json.dumps([("requests", self.requests), *mocks, *sends])


def _as_send(leak: Any, lines: Any, risk: int, *rest: Any) -> Send:
    return Send(Leak(*leak), tuple(Line(*each) for each in lines), Risk(risk), *rest)


class Recorder(PatientListener):
    """The listener of a whole test run.

    A live server is a fork that is killed at the end, so it writes each event to a file at once.
    """

    counts_mocks = True

    def __init__(self) -> None:
        super().__init__()
        self._findings = Findings()
        self._pid = getpid()
        self._from_forks = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        #: Shared memory, since one live server may serve many tests.
        self._test = mmap.mmap(-1, _LONGEST_TEST_ID + 1)

    def set_test(self, test: str) -> None:
        name = test.encode(errors="replace")[:_LONGEST_TEST_ID] + b"\0"
        self._test[: len(name)] = name

    def at_this_moment(self) -> LeakListener:
        return _TestListener(self, self._test[: self._test.find(b"\0", 0)].decode(errors="replace"))

    def request_started(self) -> None:
        self.record(("requests", 1))
        for name in unwatched_doubles():
            self.met_unknown_mock(name)

    def met_unknown_mock(self, name: str) -> None:
        self.record(("mock", name))

    def record(self, event: tuple[Any, ...]) -> None:
        if getpid() == self._pid:
            self._findings.add([event])
        else:
            self._from_forks.write(json.dumps(event).encode() + b"\n")

    def finish(self) -> Findings:
        """Wait for stragglers, and return all that this process and its forks have found."""
        self.wait_for_children()
        self._from_forks.seek(0)
        *whole_lines, _ = self._from_forks.read().split(b"\n")
        self._findings.add(map(json.loads, whole_lines))
        return self._findings

    def close(self) -> None:
        self._from_forks.close()


class _TestListener(LeakListener):
    """Gives a thread's sends to the test that started it, though a later test runs by then."""

    counts_mocks = True

    def __init__(self, recorder: Recorder, test: str) -> None:
        self._recorder, self._test = recorder, test

    def found(self, send: Send) -> None:
        self._recorder.record(("send", send, self._test, 1))

    def found_riskier(self, send: Send) -> None:
        self._recorder.record(("send", send, self._test, 0))

    def child_started(self, child: object) -> None:
        self._recorder.child_started(child)
