"""Whether gevent is at work in this process, and keeping it at work while the process exits."""

import atexit
import os
import sys
from collections.abc import Callable

import gevent
from gevent import monkey
from gevent.hub import Hub
from gevent.resolver.thread import Resolver
from gevent.threadpool import ThreadPool


def is_patched() -> bool:
    return monkey.is_module_patched("socket")


def hub_will_run() -> bool:
    """Whether a greenlet started here would get its turn without anybody joining it."""
    if not (is_patched() or isinstance(gevent.getcurrent().parent, Hub)):
        return False
    # Only the main thread's hub lives as long as the process.
    return bool(gevent.get_hub().main_hub)


def at_exit(finish: Callable[[], None]) -> None:
    """Call `finish`, which may wait on the hub, when this process exits, and not in its forks."""
    pid, hub, spare = os.getpid(), gevent.get_hub(), None
    if sys.version_info[:2] == (3, 12):
        # Python 3.12 starts no thread during exit, and gevent looks up host names on threads.
        spare = ThreadPool(1)
        spare.size = 1

    @atexit.register
    def run() -> None:
        if os.getpid() == pid:
            if spare is not None and isinstance(hub.resolver, Resolver):
                hub.resolver.pool = spare
            finish()
