import asyncio
import contextvars
import dataclasses
import inspect
import re
import threading

import gevent
import pytest

import airlock_green as airlock
from airlock_green import Scope, ScopeStateError, enqueue, get_current_scope, scope, scoped
from tests.support import firsts


def test_effects_wait_for_the_end_of_the_block_and_keep_their_order(ran):
    with scope() as s:
        enqueue(ran.append, 1)
        enqueue(lambda *, task: ran.append(task), task=2)
        assert ran == []
        assert s.is_active and get_current_scope() is s
    assert ran == [1, 2]
    assert (s.is_active, s.is_flushed, s.is_discarded) == (False, True, False)
    assert len(s.intents) == 2
    assert get_current_scope() is None


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt, gevent.GreenletExit])
def test_any_exception_discards(ran, ends, error):
    with pytest.raises(error), scope() as s:
        enqueue(ran.append, 1)
        raise error
    assert (ran, s.is_discarded, s.intents) == ([], True, [])
    assert ends.dropped == [(1, f"discarded: {error.__name__}")]


def test_no_scope_no_effect():
    with pytest.raises(airlock.NoScopeError, match=r"print.*with scope"):
        enqueue(print)


def test_a_plain_greenlet_has_no_scope_and_is_pointed_to_spawn():
    with scope(), pytest.raises(airlock.NoScopeError, match=r"spawn.*Pool"):
        gevent.spawn(enqueue, print).get()


def test_a_scope_in_a_plain_thread_is_a_root(ran):
    with scope() as outer:
        thread = threading.Thread(target=scoped(lambda: enqueue(ran.append, 1)))
        thread.start()
        thread.join()
        assert (ran, outer.intents) == ([1], [])


@pytest.mark.parametrize(
    ("args", "options", "cause"),
    [
        (("send",), {}, "callable"),
        ((print,), {"_name": 3}, "_name"),
        ((print,), {"_dispatch_options": ["queue"]}, "_dispatch_options"),
    ],
)
def test_a_bad_enqueue_is_refused_at_once(args, options, cause):
    with scope() as s, pytest.raises(TypeError, match=cause):
        enqueue(*args, **options)
    assert s.intents == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"policy": airlock.DropAll}, r"DropAll\(\)"),
        ({"policy": object()}, "on_enqueue"),
        ({"executor": "inline"}, "executor"),
        ({"on_error": "ignore"}, "on_error"),
        ({"max_intents": "5"}, "max_intents"),
        ({"max_intents": -1}, "max_intents"),
        ({"job_context": 3}, "job_context"),
        ({"_cls": dict}, "subclass of Scope"),
        ({"exector": print}, "exector"),
    ],
)
def test_a_bad_option_names_its_cause(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        scope(**options)


def test_by_hand_flush_and_discard_return_their_intents(ran):
    kept, lost = Scope(), Scope()
    for each, value in ((kept, 1), (lost, 2)):
        assert each.enter() is each
        enqueue(ran.append, value)
        each.exit()
    assert ran == []
    assert kept.flush() == kept.intents and firsts(kept.intents) == [1]
    assert firsts(lost.discard()) == [2]
    assert ran == [1]


ALLOWED = {
    (): {"enter", "flush", "discard"},
    ("enter",): {"exit"},
    ("enter", "exit"): {"flush", "discard"},
    ("enter", "exit", "flush"): set(),
    ("enter", "exit", "discard"): set(),
}


@pytest.mark.parametrize("history", ALLOWED)
def test_a_call_in_the_wrong_state_is_refused(history):
    s = Scope()
    for step in history:
        getattr(s, step)()
    for step in {"enter", "exit", "flush", "discard"} - ALLOWED[history]:
        with pytest.raises(ScopeStateError, match=f"Cannot {step}"):
            getattr(s, step)()
    if s.is_active:
        s.exit()


def test_entering_an_active_scope_again_leaves_it_intact(ran):
    with scope() as s:
        enqueue(ran.append, 1)
        with pytest.raises(ScopeStateError), s:
            pass
    assert ran == [1]


def test_a_subclass_sees_every_step_and_can_overrule_the_error(ran):
    class Always(Scope):
        def enter(self):
            ran.append("enter")
            super().enter()

        def exit(self):
            super().exit()
            ran.append("exit")

        def should_flush(self, error):
            return isinstance(error, KeyError)

    with pytest.raises(KeyError), Always() as s:
        enqueue(ran.append, "effect")
        raise KeyError
    assert ran == ["enter", "exit", "effect"] and s.is_flushed


@pytest.mark.parametrize("method", ["enter", "exit", "should_flush"])
def test_an_override_that_raises_leaves_nothing_current_or_unreported(ends, method):
    def broken(self, *args):
        if method == "enter":
            Scope.enter(self)
            enqueue(print, 1)
        raise KeyError

    with pytest.raises(KeyError), type("Broken", (Scope,), {method: broken})():
        enqueue(print, 1)
    assert get_current_scope() is None
    assert ends.dropped == [(1, "discarded: KeyError")]


def test_what_a_block_leaves_open_is_discarded_and_logged(ran, ends, caplog):
    with scope():
        enqueue(ran.append, 1)
        inner = scope().enter()
        enqueue(ran.append, 2)
    assert ran == [1] and inner.is_discarded
    assert ends.dropped == [(2, "abandoned: its scope was never exited")]
    assert "left open" in caplog.text


@pytest.mark.parametrize("exits", [True, False])
def test_a_scope_that_is_entered_by_hand_and_forgotten_reports_its_intents(ends, exits):
    def forgetful():
        s = scope().enter()
        enqueue(print, 1)
        if exits:
            s.exit()

    contextvars.Context().run(forgetful)
    assert ends.dropped == [(1, "abandoned: its scope was never flushed or discarded")]


def test_one_that_is_entered_by_hand_and_settled_reports_nothing_more(ends):
    s = scope().enter()
    enqueue(str, 1)
    s.__exit__(None, None, None)
    del s
    assert (ends.dispatched, ends.dropped) == ([1], [])


def test_a_generator_closed_elsewhere_does_not_disturb_that_greenlet(ran):
    def holder():
        with scope():
            enqueue(ran.append, "held")
            yield

    generator = holder()
    gevent.spawn(next, generator).get()
    with scope() as mine:
        generator.close()
        assert get_current_scope() is mine
    assert ran == []


def test_the_limit_counts_captured_intents_and_keeps_what_fitted(ran, ends):
    with scope(max_intents=3):
        enqueue(ran.append, 1)
        with scope():
            enqueue(ran.append, 2)
        with pytest.raises(airlock.BufferLimitError), scope():
            enqueue(ran.append, "a")
            enqueue(ran.append, "b")
        enqueue(ran.append, 3)
        with pytest.raises(airlock.BufferLimitError, match=r"append.*max_intents=3"):
            enqueue(ran.append, 4)
    assert ran == [1, 2, 3]
    assert [value for value, _ in ends.dropped] == ["a", "b"]


def test_scope_passes_a_subclass_only_the_options_that_were_set():
    class Narrow(Scope):
        def __init__(self, *, label):
            super().__init__()
            self.label = label

    assert scope(_cls=Narrow, label="x", executor=None).label == "x"


def test_configuration_gives_defaults_that_arguments_override(ran):
    class Labelled(Scope):
        def __init__(self, *, label, **kwargs):
            super().__init__(**kwargs)
            self.label = label

    airlock.configure(scope_cls=Labelled, scope_kwargs={"label": "a"}, policy=airlock.DropAll())
    airlock.configure(executor=ran.append)
    with scope() as s:
        enqueue(print, 1)
    with scope(airlock.AllowAll(), label="b") as t:
        enqueue(print, 2)
    assert (s.label, t.label, firsts(ran)) == ("a", "b", [2])
    assert airlock.get_configuration()["scope_cls"] is Labelled
    airlock.reset_configuration()
    assert airlock.get_configuration() == {
        "scope_cls": None,
        "policy": None,
        "executor": None,
        "scope_kwargs": {},
    }


def test_scoped_works_bare_and_with_arguments_and_keeps_the_signature(ran):
    def work(value, *, twice=False):
        enqueue(ran.append, value)
        return value

    assert [scoped(work)(1), scoped()(work)(2), scoped(airlock.DropAll())(work)(3)] == [1, 2, 3]
    assert ran == [1, 2]
    assert inspect.signature(scoped(work)) == inspect.signature(work)


def test_scoped_coroutines_are_isolated(ran):
    @scoped
    async def work(value):
        enqueue(ran.append, value)
        await asyncio.sleep(0)
        assert firsts(get_current_scope().intents) == [value]
        if value % 2:
            raise KeyError

    async def main():
        return await asyncio.gather(*map(work, range(4)), return_exceptions=True)

    assert [type(r) for r in asyncio.run(main())] == [type(None), KeyError] * 2
    assert ran == [0, 2]


def test_scoped_refuses_generators():
    def plain():
        yield

    async def asynchronous():
        yield

    for function in (plain, asynchronous):
        with pytest.raises(TypeError, match=f"generator function {function.__name__}"):
            scoped(function)


def test_an_exception_that_takes_no_note_comes_out_unchanged():
    @dataclasses.dataclass(frozen=True)
    class Declined(Exception):
        code: int

    def charge():
        raise Declined(5)

    try:
        with scope():
            enqueue(charge)
    except Declined as error:
        code = error.code
    assert code == 5


def test_a_generator_that_took_its_consumers_intents_is_named(caplog, ends):
    def rows():
        with scope():
            yield from range(3)

    with scope():
        reader = rows()
        next(reader)
        enqueue(print, "receipt")
        reader.close()
        enqueue(int, "7")
    assert (ends.dropped, ends.dispatched) == ([("receipt", "discarded: GeneratorExit")], ["7"])
    assert re.search(r"WARNING .* generator \S+rows .* print", caplog.text)
