import contextlib
import gc
import logging
import weakref

import gevent
import pytest

import airlock_green as airlock
from airlock_green import enqueue, scope, signals
from tests.support import fail, firsts

MODES = ["raise", "continue", "log"]


def throw(error):
    raise error


@pytest.mark.parametrize("options", [{}, {"policy": airlock.AllowAll()}], ids=["bare", "judged"])
def test_raise_stops_and_says_how_many_were_left(ran, options):
    with pytest.raises(ValueError) as caught, scope(**options) as s:
        enqueue(ran.append, 1)
        enqueue(fail, 2)
        enqueue(ran.append, 3)
        enqueue(ran.append, 4)
    assert ran == [1]
    assert caught.value.__notes__ == ["airlock-green: 2 effect(s) left undispatched"]
    assert s.failures == [(s.intents[1], caught.value)]
    assert firsts(s.undispatched) == [3, 4]


def test_continue_runs_the_rest_and_raises_a_group(ran, ends):
    with pytest.raises(ExceptionGroup) as caught, scope(on_error="continue") as s:
        enqueue(fail, 1)
        enqueue(ran.append, 2)
        enqueue(fail, 3)
    assert ran == ends.dispatched == [2]
    assert list(caught.value.exceptions) == [error for _, error in s.failures]
    assert ends.failed == [(1, ValueError), (3, ValueError)]


def test_log_runs_the_rest_and_keeps_argument_values_out(ran, caplog):
    secret = "card 4242"
    with caplog.at_level(logging.DEBUG), scope(on_error="log"):
        enqueue(fail, secret)
        with airlock.policy(airlock.DropAll()):
            enqueue(print, secret)
        enqueue(ran.append, 2)
    assert ran == [2]
    assert caplog.messages == ["Effect print dropped (policy: DropAll)", "Effect fail failed"]
    assert secret not in caplog.text


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("interrupt", [gevent.Timeout, gevent.GreenletExit])
def test_an_interrupt_fails_its_effect_and_is_raised_after_the_rest(ran, mode, interrupt, caplog):
    with pytest.raises(interrupt), scope(on_error=mode) as s:
        enqueue(throw, interrupt())
        enqueue(ran.append, 2)
    assert isinstance(s.failures[0][1], interrupt)
    assert (ran, firsts(s.undispatched)) == (([], [2]) if mode == "raise" else ([2], []))
    assert "Effect throw failed" in caplog.text


def test_failures_whose_group_gives_way_to_a_timeout_are_logged(caplog):
    with gevent.Timeout(0.001, False), scope(on_error="continue"):
        enqueue(fail)
        enqueue(gevent.sleep, 10)
    assert sorted(caplog.messages) == ["Effect fail failed", "Effect sleep failed"]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("fatal", [KeyboardInterrupt, SystemExit])
def test_leaving_the_process_stops_the_flush_at_once(ran, ends, mode, fatal):
    with pytest.raises(fatal), scope(on_error=mode):
        enqueue(throw, fatal())
        enqueue(ran.append, 2)
    assert (ran, ends.dropped) == ([], [(2, "undispatched: the flush stopped")])


async def coroutine(*args):
    pass


def generator():
    yield


@pytest.mark.parametrize("mode", ["raise", "log"])
@pytest.mark.parametrize("task", [coroutine, lambda: coroutine(), generator])
def test_a_task_that_a_call_would_not_run_is_refused(task, mode):
    with contextlib.suppress(TypeError), scope(on_error=mode) as s:
        enqueue(task)
    assert "function" in str(s.failures[0][1])


def test_an_executor_that_is_a_coroutine_function_is_refused():
    with pytest.raises(TypeError, match="coroutine"), scope(executor=coroutine):
        enqueue(print)


def test_an_effect_that_enqueues_needs_its_own_scope(ran):
    with pytest.raises(airlock.NoScopeError, match="@scoped"), scope():
        enqueue(airlock.scoped(enqueue), ran.append, 1)
        enqueue(enqueue, ran.append, 2)
    assert ran == [1]


@pytest.mark.parametrize("mode", MODES)
def test_a_scope_that_an_effect_leaves_open_is_closed(mode):
    leaked = scope()
    with scope(on_error=mode):
        enqueue(leaked.enter)
    assert leaked.is_discarded and airlock.get_current_scope() is None


def test_a_receiver_that_raises_changes_nothing(ran, ends, caplog):
    senders = []

    def broken(sender, intent):
        senders.append(sender)
        raise KeyError

    with signals.intent_dispatched.connected_to(broken), scope() as s:
        enqueue(ran.append, 1)
        enqueue(ran.append, 2)
    assert ran == ends.dispatched == [1, 2] and senders == [s, s]
    assert "receiver failed" in caplog.text


@pytest.mark.parametrize("succeed", [True, False])
def test_a_timeout_in_a_receiver_waits_until_all_is_accounted_for(ends, succeed):
    def slow(sender, **payload):
        raise gevent.Timeout

    with signals.intent_dispatched.connected_to(slow), signals.intent_dropped.connected_to(slow):
        with pytest.raises(gevent.Timeout), scope():
            enqueue(str, 1)
            enqueue(str, 2)
            assert succeed
    assert len(ends.dispatched if succeed else ends.dropped) == 2


class Argument:
    pass


def flushed(argument):
    with scope(airlock.AllowAll()) as s, scope():
        enqueue(id, argument)
        airlock.spawn(enqueue, id, argument).get()
    return s


def discarded(argument):
    with contextlib.suppress(KeyError), scope() as s:
        enqueue(id, argument)
        raise KeyError
    return s


def with_a_logged_failure(argument):
    with scope(on_error="log") as s:
        enqueue(fail, argument)
    return s


@pytest.mark.parametrize("settle", [flushed, discarded, with_a_logged_failure])
def test_a_settled_scope_is_freed_without_the_cycle_collector(settle, monkeypatch):
    monkeypatch.setattr(logging.getLogger("airlock_green"), "disabled", True)  # caplog keeps all.
    gc.disable()
    try:
        argument = Argument()
        references = [weakref.ref(argument), weakref.ref(settle(argument))]
        del argument
        assert [reference() for reference in references] == [None, None]
    finally:
        gc.enable()
