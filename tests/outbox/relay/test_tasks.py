"""What a task's options, and its effect, can ask of the relay."""

from contextvars import ContextVar
from datetime import timedelta
from weakref import WeakSet

import gevent
import gevent.local
import pytest
from gevent.event import Event

from airlock_green import enqueue, get_current_scope, scope, signals
from airlock_green.executors import BackgroundExecutor
from airlock_green.outbox import GiveUp, Outbox, RetryAfter, current_delivery
from airlock_green.outbox._relay import limits
from airlock_green.outbox._relay import relay as loop
from tests.outbox.helpers import only_on, relaying, until
from tests.support import fail


@pytest.fixture
def told():
    """The relay's signals, as `(name, keywords)`."""
    seen, receivers = [], {}
    for name in ("delivered", "retried", "dead"):
        receivers[name] = lambda sender, name=name, **more: seen.append((name, more))
        getattr(signals, f"effect_{name}").connect(receivers[name])
    yield seen
    for name, receiver in receivers.items():
        getattr(signals, f"effect_{name}").disconnect(receiver)


def test_give_up_makes_a_dead_letter_at_once(outbox, store, note, ran):
    @outbox.task
    def send():
        raise GiveUp("no such address")

    store((send,), (note, "behind"))
    outbox.relay(once=True, backoff=0)
    (letter,) = outbox.dead_letters()
    assert letter.attempts == 1 and "no such address" in letter.error and ran == ["behind"]


def test_retry_after_waits_that_long_and_uses_up_no_attempt(outbox, store, note, ran, sql):
    @outbox.task(max_attempts=1)
    def send():
        ran.append(current_delivery().attempt)
        if len(ran) < 3:
            raise RetryAfter(timedelta(hours=1))

    store((send,), (note, "behind"))
    for _ in range(2):
        assert outbox.relay(once=True) == 0
        sql("UPDATE airlock_outbox SET due_at = due_at - 3500")
        assert outbox.relay(once=True) == 0
        sql("UPDATE airlock_outbox SET due_at = due_at - 101")
    assert outbox.relay(once=True) == 2 and ran == [1, 1, 1, "behind"]


def test_once_ends_though_an_effect_always_asks_for_later(outbox, store):
    @outbox.task
    def busy():
        gevent.sleep(0.005)  # SQLite's clock moves in milliseconds.
        raise RetryAfter(0)

    store((busy,))
    assert (outbox.relay(once=True), outbox.status().pending) == (0, 1)


@pytest.mark.parametrize("seconds", [-1, float("nan"), float("inf"), "soon", None])
def test_retry_after_refuses_what_is_no_delay(seconds):
    with pytest.raises((TypeError, ValueError), match="RetryAfter"):
        RetryAfter(seconds)


def test_a_tasks_max_attempts_overrules_the_relays(outbox, store):
    store((outbox.task(fail, max_attempts=3),))
    outbox.relay(once=True, backoff=0, max_attempts=1)
    assert outbox.dead_letters()[0].attempts == 3


def test_a_timeout_fails_the_attempt_though_the_effect_catches_exceptions(outbox, store):
    @outbox.task(timeout=0.02, max_attempts=2)
    def hang():
        try:
            Event().wait(60)
        except Exception:
            return

    store((hang,))
    outbox.relay(once=True, backoff=0)
    (letter,) = outbox.dead_letters()
    assert letter.attempts == 2 and "timeout=0.02" in letter.error


@only_on("sqlite")
def test_a_task_can_have_its_own_executor(outbox, store, note, ran):
    forwarded = []
    store((outbox.task(fail, executor=forwarded.append), 1), (note, 2))
    assert outbox.relay(once=True) == 2
    assert ([intent.args for intent in forwarded], ran) == ([(1,)], [2])


@pytest.mark.parametrize(
    "options",
    [{"max_attempts": 0}, {"timeout": 0}, {"concurrency": 1.5}, {"executor": BackgroundExecutor()}],
    ids=lambda options: next(iter(options)),
)
def test_a_bad_task_option_is_refused_by_name(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        Outbox("sqlite://").task(fail, **options)


@pytest.mark.parametrize("behind_another", [False, True])
def test_effects_that_wait_for_their_tasks_bound_stop_no_other_task(
    outbox, store, note, ran, behind_another
):
    gate, running, peaks = Event(), set(), []
    nothing = outbox.task(lambda: None, name="nothing")

    @outbox.task(concurrency=2)
    def bounded(n):
        running.add(n)
        peaks.append(len(running))
        gate.wait(30)
        gevent.sleep(0)
        running.remove(n)

    for n in range(20):
        store(*[(nothing,)] * behind_another, (bounded, n))
    store((note, "other"))
    with relaying(outbox, concurrency=4, max_attempts=1):
        until(lambda: ran and len(running) == 2)
        gate.set()
        until(lambda: not outbox.status().pending)
    assert (len(peaks), max(peaks), outbox.status().dead) == (20, 2, 0)


@pytest.mark.parametrize("behind_another", [False, True])
def test_effects_that_hang_stop_no_other_task(
    outbox, store, note, ran, monkeypatch, behind_another
):
    monkeypatch.setattr(limits, "SLOW", 0.02)
    gate, started = Event(), []
    nothing = outbox.task(lambda: None, name="nothing")
    hang = outbox.task(lambda: started.append(1) or gate.wait(30), name="hang")
    for _ in range(8):
        store(*[(nothing,)] * behind_another, (hang,))
    store((note, 1)), store((note, 2))
    with relaying(outbox, concurrency=3):
        until(lambda: len(ran) == 2)
        assert len(started) == 3
        gate.set()
        until(lambda: len(started) == 8)


def test_a_stop_gives_back_what_waits_for_a_bound_untried(outbox, store, sql):
    started = Event()
    slow = outbox.task(lambda: started.set() or gevent.sleep(0.1), name="slow", concurrency=1)
    store((slow,)), store((slow,)), store((slow,))
    with relaying(outbox):
        started.wait(30)
    assert sql("SELECT attempts, owner FROM airlock_outbox") == [(0, None)] * 2


def test_each_attempt_ends_in_one_signal(outbox, store, told, sql):
    slow = outbox.task(lambda: gevent.sleep(0.05), name="slow")
    store((outbox.task(fail, name="fail"),), (slow,))
    sql("UPDATE airlock_outbox SET created_at = created_at - 100")
    outbox.relay(once=True, max_attempts=2, backoff=0)
    assert [(name, more["task"], more["delivery"].attempt) for name, more in told] == [
        ("retried", "fail", 1),
        ("dead", "fail", 2),
        ("delivered", "slow", 1),
    ]
    assert told[1][1]["error"] == "ValueError: boom"
    assert told[1][1]["delivery"].id == outbox.dead_letters()[0].id
    assert 100 <= told[2][1]["waited"] < 160 and 0.04 < told[2][1]["ran"] < 60


@only_on("sqlite")
def test_a_receiver_that_fails_changes_no_outcome(outbox, store, note, ran, caplog):
    store((note, 1), (note, 2))
    with signals.effect_delivered.connected_to(fail):
        assert outbox.relay(once=True) == 2
    assert ran == [1, 2] and "receiver failed" in caplog.text and not outbox.status().pending


def test_what_an_effect_enqueues_goes_to_the_same_outbox_if_it_succeeds(outbox, store, note, ran):
    @outbox.task
    def welcome():
        assert get_current_scope() is None
        enqueue(note, current_delivery().attempt)
        assert current_delivery().attempt == 2

    store((welcome,))
    assert (outbox.relay(once=True, backoff=0), ran) == (2, [2])


@only_on("sqlite")
def test_a_scope_that_an_effect_opens_is_a_root(outbox, store, ran):
    @outbox.task
    def work():
        with scope():
            enqueue(ran.append, "inline")
        ran.append("after")

    store((work,))
    assert (outbox.relay(once=True), ran) == (1, ["inline", "after"])


@only_on("sqlite")
def test_once_ends_though_an_effect_goes_on_enqueuing_itself(outbox, store, monkeypatch):
    monkeypatch.setattr(loop, "GENERATIONS", 5)

    @outbox.task
    def again():
        gevent.sleep(0.002)
        enqueue(again)

    store((again,))
    assert (outbox.relay(once=True), outbox.status().pending) == (5, 1)


@only_on("sqlite")
def test_once_ends_though_each_effect_enqueues_two(outbox, store, monkeypatch):
    monkeypatch.setattr(loop, "LARGE", 10)

    @outbox.task
    def twice():
        gevent.sleep(0.002)
        enqueue(twice), enqueue(twice)

    store((twice,))
    assert (outbox.relay(once=True), outbox.status().pending) == (31, 32)


@only_on("sqlite")
@pytest.mark.parametrize("place", ["variable", "thread-local", "registry", "weak", "timeout"])
def test_what_an_effect_leaves_on_its_greenlet_reaches_no_other_scope(outbox, store, ran, place):
    variable, local = ContextVar("left"), gevent.local.local()
    registry = WeakSet() if place == "weak" else set()

    @outbox.task
    def leave():
        if place == "variable":
            variable.set(True)
        elif place == "thread-local":
            local.left = True
        elif place == "timeout":
            gevent.Timeout.start_new(0.02)
        else:
            registry.add(gevent.getcurrent())

    @outbox.task
    def look():
        gevent.sleep(0.05 * (place == "timeout"))
        ran.append(variable.get(False) or hasattr(local, "left") or gevent.getcurrent() in registry)

    store((leave,)), store((look,))
    outbox.relay(once=True, concurrency=1)
    assert ran == [False]


@pytest.mark.parametrize("option", ["concurrency_for", "describe"])
def test_the_options_of_the_librarys_own_tasks_are_not_public(option):
    with pytest.raises(TypeError, match=f"no option {option}"):
        Outbox("sqlite://").task(print, **{option: print})
