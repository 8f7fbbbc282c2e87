"""Whether gevent is at work in this process, and keeping it at work while the process exits."""

import atexit
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import gevent
from gevent import monkey
from gevent.hub import Hub
from gevent.lock import RLock
from gevent.resolver.thread import Resolver
from gevent.threadpool import ThreadPool

from .._process import OwnerProcess

#: What is to be called at exit, last first.
_finishers = ExitStack()
_is_hooked = False


def is_patched() -> bool:
    return monkey.is_module_patched("socket")


def hub_will_run() -> bool:
    """Whether a greenlet started here would get its turn without anybody joining it."""
    if not (is_patched() or isinstance(gevent.getcurrent().parent, Hub)):
        return False
    if _is_uwsgi_without_gevent():
        return False
    # Only the main thread's hub lives as long as the process.
    return bool(gevent.get_hub().main_hub)


def _is_uwsgi_without_gevent() -> bool:
    """Its other loops wait for requests in C, whatever the app has patched."""
    uwsgi: Any = sys.modules.get("uwsgi")
    is_a_worker = hasattr(uwsgi, "worker_id") and uwsgi.worker_id() > 0
    return is_a_worker and "gevent" not in uwsgi.opt and uwsgi.opt.get("loop") != b"gevent"


def is_exiting() -> bool:
    return getattr(threading, "_SHUTTING_DOWN", False)


def at_exit(finish: Callable[[], None]) -> None:
    """Call `finish`, which may wait on the hub, when this process exits, and not in its forks."""
    owner, spare = OwnerProcess(), None
    if sys.version_info[:2] == (3, 12) and hub_will_run():
        # Python 3.12 starts no thread during exit, and gevent looks up host names on threads.
        spare = ThreadPool(1)
        spare.size = 1

    @_finishers.callback
    def run() -> None:
        if owner.is_current:
            if spare is not None and isinstance(spare.hub.resolver, Resolver):
                spare.hub.resolver.pool = spare
            finish()

    # Again each time, so as to come before the clean-up of what the app has set up by now.
    atexit.register(_finishers.close)
    global _is_hooked
    if not _is_hooked:
        _is_hooked = True
        # `concurrent.futures` takes no work once this has begun, which is before `atexit`.
        _put_before(threading, "_shutdown", _finish_unless_threads_go_on)
        if "uwsgi" in sys.modules:  # Its gevent loop calls this, and never shuts Python down.
            _put_before(sys.modules["uwsgi"], "atexit", partial(_finish_in_turn, RLock()))


def _put_before(module: object, name: str, first: Callable[[], None]) -> None:
    then = getattr(module, name, None)

    def both() -> None:
        try:
            first()
        finally:
            if then is not None:
                then()

    setattr(module, name, both)


def _finish_in_turn(turn: RLock) -> None:
    """uWSGI calls from its last request, then from its loop, and exits when that call returns."""
    with turn:
        _finishers.close()


def _finish_unless_threads_go_on() -> None:
    """A program may do its work in threads, long after the main one has ended."""
    idle = getattr(sys.modules.get("concurrent.futures.thread"), "_threads_queues", ())
    if all(
        each.daemon
        or each is threading.main_thread()
        or each in idle
        or type(each).__module__ == "concurrent.futures.process"
        for each in threading.enumerate()
    ):
        _finishers.close()
