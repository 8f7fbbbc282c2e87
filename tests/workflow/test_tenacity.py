"""The docs' recipe for retrying a plain block."""

import gevent
import pytest
from gevent.event import Event
from tenacity import Retrying, retry_if_exception_type, stop_after_attempt, wait_fixed

from airlock_green import enqueue, scope
from tests.support import fail


def retrying(body):
    attempts = Retrying(
        stop=stop_after_attempt(3),
        retry=retry_if_exception_type(ValueError),
        wait=wait_fixed(0.001),
        sleep=gevent.sleep,
        reraise=True,
    )
    with scope():
        for attempt in attempts:
            with attempt, scope():
                body(attempt.retry_state.attempt_number)


def test_only_the_attempt_that_succeeds_has_effects_and_the_wait_yields(ran):
    other = gevent.spawn(ran.append, "other greenlet")
    retrying(lambda n: enqueue(ran.append, n) or n == 3 or fail())
    assert ran == ["other greenlet", 3] and other.ready()


def test_with_no_success_the_error_comes_out_and_nothing_is_sent(ran, ends):
    with pytest.raises(ValueError):
        retrying(lambda n: enqueue(ran.append, n) or fail())
    assert ran == [] and [n for n, _ in ends.dropped] == [1, 2, 3]


def test_neither_a_timeout_nor_a_failing_effect_is_retried(ran):
    with pytest.raises(gevent.Timeout), gevent.Timeout(0.001):
        retrying(lambda n: ran.append(n) or Event().wait())
    with pytest.raises(ValueError):
        retrying(lambda n: ran.append(n) or enqueue(fail))
    assert ran == [1, 1]
