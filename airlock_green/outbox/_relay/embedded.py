"""A relay that lives in a web worker: on a greenlet, or on a thread where no gevent hub runs."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable

import gevent

from ..._errors import UsageError
from ..._greenlets import gunicorn
from ..._greenlets.forks import not_in_forks
from ..._greenlets.hub import at_exit
from ..._greenlets.threads import native_sleep, start_native_thread
from .logs import RelayLog
from .relay import LONGEST_PAUSE


class EmbeddedRelay:
    """Keeps a relay running until its worker is told to stop, or its process exits."""

    def __init__(
        self, relay: Callable[[Callable[[], bool]], object], grace: float, log: RelayLog
    ) -> None:
        """`relay` runs until the function that it is given returns true."""
        self._relay = relay
        self._grace = grace
        self._log = log
        self._worker = gunicorn.current_worker()
        self._is_exiting = False
        self._has_ended = False

    def start(self, in_thread: bool) -> None:
        if in_thread:
            start_native_thread(self._keep_relaying, ())
        else:
            gevent.spawn(self._keep_relaying)
        at_exit(lambda: self._finish(native_sleep if in_thread else gevent.sleep))

    def _should_stop(self) -> bool:
        return self._is_exiting or (self._worker is not None and not self._worker.alive)

    def _keep_relaying(self) -> None:
        last_error = None
        try:
            with not_in_forks():
                while not self._should_stop():
                    try:
                        self._relay(self._should_stop)
                    except Exception as error:
                        if repr(error) != last_error:  # A table may be missing for a long time.
                            last_error = repr(error)
                            self._report(error)
                        self._pause()
        finally:
            self._has_ended = True

    def _report(self, error: Exception) -> None:
        message = "The relay failed, and starts again every %g s: %s"
        details = None if isinstance(error, UsageError) else error
        self._log.say(logging.ERROR, message, LONGEST_PAUSE, error, error=details)

    def _pause(self) -> None:
        until = time.monotonic() + LONGEST_PAUSE
        while time.monotonic() < until and not self._should_stop():
            gevent.sleep(0.1)

    def _finish(self, sleep: Callable[[float], None]) -> None:
        self._is_exiting = True
        give_up = time.monotonic() + self._grace + LONGEST_PAUSE
        while not self._has_ended and time.monotonic() < give_up:
            sleep(0.005)
