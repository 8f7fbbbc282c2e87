"""Deadlines that allow for a busy machine, so that slow work is not taken for a hang."""

import time

_PROBE_SECONDS = 0.2
#: A longer time between two looks at a deadline means that this process was not running.
_LONGEST_STEP = 1


def slowdown() -> float:
    """How many times longer than on a core of its own a computation takes now. It is measured."""
    started, used = time.monotonic(), time.thread_time()
    while time.thread_time() - used < _PROBE_SECONDS:
        pass
    return max(1, (time.monotonic() - started) / _PROBE_SECONDS)


class Patience:
    """Runs out after `seconds` on an idle machine, and after twenty times that with 5% of a core.

    Look at `has_run_out` at least once a second.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.renew()

    def renew(self) -> None:
        self.waited = 0.0
        self._allowed = self._seconds
        self._last_look = time.monotonic()

    def has_run_out(self) -> bool:
        now = time.monotonic()
        self.waited += min(now - self._last_look, _LONGEST_STEP)
        self._last_look = now
        if self.waited >= self._allowed:
            self._allowed = self._seconds * slowdown()
        return self.waited >= self._allowed
