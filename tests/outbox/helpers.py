import contextlib
import time

import gevent
import pytest
from gevent.event import Event

from airlock_green.outbox._relay.listener import Listener
from airlock_green.outbox._sql import heartbeats


def only_on(*databases, thorough=()):
    """`thorough` names further databases, which `make test` leaves out."""
    marks = {name: [] if name == "sqlite" else [pytest.mark.slow] for name in databases}
    marks |= {name: [pytest.mark.slow, pytest.mark.thorough] for name in thorough}
    params = [pytest.param(name, marks=each) for name, each in marks.items()]
    return pytest.mark.parametrize("database_url", params, indirect=True)


def until(condition):
    with gevent.Timeout(30):
        while not condition():
            gevent.sleep(0.01)


@contextlib.contextmanager
def relaying(outbox, **options):
    stop = Event()
    relay = gevent.spawn(outbox.relay, stop=stop, **{"poll_interval": 0.01, **options})
    try:
        yield relay
    finally:
        stop.set()
        relay.get(timeout=30)


@contextlib.contextmanager
def sleeping_relay(outbox, **options):
    """A relay that has gone to sleep, and that never polls: it finds a row only if it is woken."""
    waits, wait = [], Listener.wait

    def noting_wait(listener, seconds):
        waits.append(listener)
        try:
            return wait(listener, seconds)
        finally:
            waits.remove(listener)

    def is_asleep():
        return any(each._subscribed or each._subscribe_at > time.monotonic() for each in waits)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(heartbeats, "INTERVAL", 600)  # A relay also polls at each heartbeat.
        patch.setattr(Listener, "wait", noting_wait)
        with relaying(outbox, poll_interval=600, **options):
            until(is_asleep)
            gevent.sleep(0.01)  # It may have been woken already.
            until(is_asleep)
            yield
