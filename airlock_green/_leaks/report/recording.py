"""Gathering what a test run finds, also in the processes that it forks."""

from __future__ import annotations

import json
import mmap
import tempfile
import threading
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from ..._process import OwnerProcess
from ..finder import PatientListener
from ..findings import Leak, LeakListener, Risk, Send
from ..mocks.patching import unwatched_doubles
from ..stack import Line, SourcePlace, read_stack
from ..watch import state_here

_LONGEST_TEST_ID = 4096


class Sighting(NamedTuple):
    """A send, and the test that reached it. The test is empty between tests."""

    send: Send
    test: str


#: What a listener has heard: ``("requests", number)``, ``("mock", name, place)`` or
#: ``("send", send, test, calls)``. It is a tuple so that it can cross to another process as JSON.
Event: TypeAlias = tuple[Any, ...]


class Findings:
    """All that a run has found."""

    def __init__(self) -> None:
        self.requests = 0
        #: The name of each, with a line that has called it, or None if no call was seen.
        self.unknown_mocks: set[tuple[str, SourcePlace | None]] = set()
        #: The number of calls. It is 0 where a send is only given again with a higher risk.
        self.sightings: Counter[Sighting] = Counter()
        self._lock = threading.RLock()

    def add(self, event: Event) -> None:
        with self._lock:
            match event:
                case "requests", number:
                    self.requests += number
                case "mock", name, place:
                    self.unknown_mocks.add((name, place and SourcePlace(*place)))
                case "send", send, test, calls:
                    self.sightings[Sighting(send, test)] += calls

    def add_json(self, text: str | bytes) -> None:
        """Add a list of events that another process has written."""
        for kind, subject, *rest in json.loads(text):
            self.add((kind, _as_send(*subject) if kind == "send" else subject, *rest))

    def as_json(self) -> str:
        with self._lock:
            sends = [("send", *sighting, calls) for sighting, calls in self.sightings.items()]
            mocks = [("mock", *each) for each in self.unknown_mocks]
            return json.dumps([("requests", self.requests), *mocks, *sends])

    def copy(self) -> Findings:
        """The findings so far, to which a thread that is still running cannot add."""
        copy = Findings()
        copy.add_json(self.as_json())
        return copy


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
        self.record(("requests", 1))
        for name in unwatched_doubles():
            self.record(("mock", name, None))

    def met_unknown_mock(self, name: str) -> None:
        origin, stack = state_here().origin, read_stack()
        line_that_started_it = origin and origin.app_line  # The mock may be a thread's target.
        self.record(("mock", name, stack.app_line or line_that_started_it or stack.library_line))

    def record(self, event: Event) -> None:
        if self._owner.is_current:
            self._findings.add(event)
        else:
            self._from_forks.write(json.dumps([event]).encode() + b"\n")

    def add_those_of_a_worker(self, findings_as_json: str) -> None:
        self._findings.add_json(findings_as_json)

    def finish(self) -> Findings:
        """Wait for stragglers, and return what this process, its forks and its workers found."""
        self.wait_for_children()
        self._from_forks.seek(0)
        *whole_lines, _ = self._from_forks.read().split(b"\n")
        for line in whole_lines:
            self._findings.add_json(line)
        return self._findings.copy()

    def close(self) -> None:
        self._from_forks.close()


@dataclass(eq=False)
class _TestListener(LeakListener):
    """Gives a thread's sends to the test that started it, though a later test runs by then."""

    counts_mocks = True

    _recorder: Recorder
    _test: str

    def found(self, send: Send) -> None:
        self._recorder.record(("send", send, self._test, 1))

    def found_riskier(self, send: Send) -> None:
        self._recorder.record(("send", send, self._test, 0))

    def child_started(self, child: object) -> None:
        self._recorder.child_started(child)
