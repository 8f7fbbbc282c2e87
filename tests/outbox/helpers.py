import contextlib

import gevent
import pytest
from gevent.event import Event


def only_on(*databases):
    marks = {name: [] if name == "sqlite" else [pytest.mark.slow] for name in databases}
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
