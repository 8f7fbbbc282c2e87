"""A buffer holds its limit exactly, and a hand-over between threads loses nothing."""

import contextvars
import itertools
import random
import sys
import threading

import pytest

import airlock_green as airlock
from airlock_green import BufferLimitError, ScopeStateError, enqueue, scope, spawn


def enqueue_in_a_nested_scope(task):
    with scope():
        enqueue(task)


@pytest.mark.parametrize("seed", range(5))
def test_the_limit_counts_intents_and_neither_jobs_nor_scopes(monkeypatch, seed, ran):
    monkeypatch.setattr(airlock._core.buffer, "_PRUNE_AFTER", 3)
    chance = random.Random(seed)
    ways = [enqueue, enqueue_in_a_nested_scope, lambda task: spawn(enqueue, task).get()]
    with scope(max_intents=20):
        for _ in range(20):
            for _ in range(chance.randrange(8)):
                spawn(chance.choice([int, lambda: spawn(int).join()])).join()
            chance.choice(ways)(lambda: ran.append("fits"))
        for way in ways:
            with pytest.raises(BufferLimitError, match="max_intents=20"):
                way(lambda: ran.append("too many"))
    assert ran == ["fits"] * 20


def interrupted(first, second, step):
    """Run `first` up to its nth bytecode in the library, then all of `second` on another thread."""
    steps = itertools.count(1)

    def trace(frame, event, arg):
        frame.f_trace_opcodes = "airlock_green" in frame.f_code.co_filename
        if event in ("line", "opcode") and frame.f_trace_opcodes and next(steps) == step:
            other.start()
            other.join()
        return trace

    other = threading.Thread(target=second)
    sys.settrace(trace)
    try:
        first()
    finally:
        sys.settrace(None)
    if other.ident is None:
        second()
    return other.ident is not None


def a_nested_scope_ends(ran):
    inner = scope().enter()
    enqueue(ran.append, "inner")
    inner.exit()
    return inner.flush


def a_job_ends(ran):
    place = airlock._core.reserve()
    return lambda: airlock._core.run_job(place, enqueue, (ran.append, "inner"), {})


def an_enqueue(ran):
    def add():
        try:
            enqueue(ran.append, "inner")
        except ScopeStateError:
            ran.append("refused")

    return add


@pytest.mark.parametrize("adder", [a_nested_scope_ends, a_job_ends, an_enqueue])
@pytest.mark.parametrize("verb", ["flush", "discard"])
@pytest.mark.parametrize("is_adder_first", [True, False])
def test_an_intent_ends_exactly_once(ends, adder, verb, is_adder_first):
    for step in itertools.count(1):
        ran = []
        ends.dropped.clear()
        outer = scope().enter()
        enqueue(ran.append, "outer")
        add, context = adder(ran), contextvars.copy_context()
        outer.exit()
        both = [lambda add=add, context=context: context.run(add), getattr(outer, verb)]
        was_interrupted = interrupted(*(both if is_adder_first else reversed(both)), step)
        ended = sorted(ran + [name for name, _ in ends.dropped])
        assert ended in (["inner", "outer"], ["outer", "refused"]), step
        assert set(ran) - {"refused"} == (set(ended) - {"refused"} if verb == "flush" else set())
        if not was_interrupted:
            break
    assert step > 10


@pytest.mark.slow
@pytest.mark.parametrize("other", ["adds", "flushes", "prunes"])
@pytest.mark.parametrize("is_pruner_first", [True, False])
def test_forgetting_empty_jobs_loses_nothing(monkeypatch, other, is_pruner_first):
    monkeypatch.setattr(airlock._core.buffer, "_PRUNE_AFTER", 1)
    for step in itertools.count(1):
        ran = []
        outer = scope().enter()
        empty = [airlock._core.reserve()], [airlock._core.reserve()]
        enqueue(ran.append, "outer")
        end_job = a_job_ends(ran)
        outer.exit()
        second = {"adds": end_job, "flushes": outer.flush, "prunes": empty[1].clear}[other]
        both = [empty[0].clear, second]  # A place that is let go has its scope pruned.
        was_interrupted = interrupted(*(both if is_pruner_first else reversed(both)), step)
        if other != "adds":
            end_job()
        if other != "flushes":
            outer.flush()
        assert ran == ["outer", "inner"], step
        if not was_interrupted:
            break
    assert step > 10
