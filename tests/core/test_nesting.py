import asyncio

import pytest

import airlock_green as airlock
from airlock_green import Scope, enqueue, scope
from tests.support import firsts


class Gate(Scope):
    def __init__(self, decide, **kwargs):
        super().__init__(**kwargs)
        self.decide, self.asked = decide, []

    def before_descendant_flushes(self, exiting_scope, intents):
        self.asked.append((exiting_scope, firsts(intents)))
        return self.decide(intents)


def test_the_outer_scope_captures_and_knows_what_is_whose(ran):
    with scope() as outer:
        enqueue(ran.append, 1)
        with scope() as inner:
            enqueue(ran.append, 2)
        enqueue(ran.append, 3)
        assert ran == [] and inner.is_flushed
    assert ran == firsts(outer.intents) == [1, 2, 3]
    assert (firsts(outer.own_intents), firsts(outer.captured_intents)) == ([1, 3], [2])


def test_a_scope_or_an_executor_that_is_falsy_still_counts(ran):
    class Sized(Scope):
        def __len__(self):
            return len(self.intents)

    class Recorder(list):
        __call__ = list.append

    with Sized(executor=(recorder := Recorder())):
        with Sized():
            enqueue(ran.append, 1)
    assert (ran, firsts(recorder)) == ([], [1])


def test_a_failed_inner_scope_drops_only_its_own(ran):
    with scope():
        enqueue(ran.append, 1)
        with pytest.raises(KeyError), scope():
            enqueue(ran.append, 2)
            raise KeyError
    assert ran == [1]


def test_a_failed_outer_scope_drops_what_it_captured(ran, ends):
    with pytest.raises(KeyError), scope():
        with scope():
            enqueue(ran.append, 1)
        raise KeyError
    assert (ran, ends.dropped) == ([], [(1, "discarded: KeyError")])


def test_ancestors_are_asked_nearest_first_and_the_rest_goes_out_at_once(ran):
    through = []
    with Gate(lambda intents: intents[1:]) as far, Gate(lambda intents: intents[1:]) as near:
        with scope(executor=through.append) as inner:
            for value in (1, 2, 3):
                enqueue(ran.append, value)
        assert (near.asked, far.asked) == ([(inner, [1, 2, 3])], [(inner, [2, 3])])
        assert (firsts(near.intents), firsts(far.intents), firsts(through)) == ([1], [2], [3])


def test_what_is_let_through_still_meets_the_outer_policy(ran):
    with Gate(list, policy=airlock.DropAll()), scope():
        enqueue(ran.append, 1)
    assert ran == []


def test_an_effect_that_is_let_through_cannot_enqueue_into_the_open_ancestor():
    with Gate(list) as outer:
        with pytest.raises(airlock.NoScopeError), scope():
            enqueue(enqueue, print)
        assert airlock.get_current_scope() is outer


def test_a_hook_cannot_duplicate_reorder_or_lose_intents(ran):
    def meddle(intents):
        chosen = [intents[2], intents[0], intents[0]]
        intents.clear()
        return chosen

    with Gate(meddle), scope():
        for value in (1, 2, 3):
            enqueue(ran.append, value)
    assert ran == [1, 3, 2]


@pytest.mark.parametrize(
    ("decide", "error"),
    [
        (lambda intents: None, TypeError),
        (tuple, TypeError),
        (lambda intents: [airlock.Intent(print, (), {})], airlock.UsageError),
    ],
)
def test_a_bad_hook_result_raises_and_the_intents_are_reported(ran, ends, decide, error):
    with Gate(decide), pytest.raises(error, match=r"Gate\.before_descendant_flushes"):
        with scope() as inner:
            enqueue(ran.append, 1)
    assert (ran, firsts(inner.undispatched), len(ends.dropped)) == ([], [1], 1)


@pytest.mark.parametrize("succeed", [True, False])
def test_a_scope_in_an_asyncio_task_follows_the_verdict_that_it_outlives(ran, succeed):
    @airlock.scoped
    async def late():
        enqueue(ran.append, "late")

    async def bare():
        enqueue(ran.append, "bare")

    async def main():
        s = scope().enter()
        tasks = [asyncio.create_task(late()), asyncio.create_task(bare())]
        s.exit()
        s.flush() if succeed else s.discard()
        return await asyncio.gather(*tasks, return_exceptions=True)

    assert isinstance(asyncio.run(main())[1], airlock.ScopeStateError)
    assert ran == (["late"] if succeed else [])


def test_thousands_of_levels_need_no_recursion(ran):
    scopes = []
    for depth in range(3000):
        scopes.append(scope().enter())
        enqueue(ran.append, depth)
    for each in reversed(scopes):
        each.exit()
        each.flush()
    assert ran == list(range(3000))
