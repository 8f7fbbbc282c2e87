"""Generators of inputs, which gevent consumes on a helper greenlet."""

import gc
from contextlib import suppress

import pytest

from airlock_green import (
    AssertNoEffects,
    BlockTasks,
    DropAll,
    PolicyViolation,
    Pool,
    enqueue,
    policy,
    scope,
)

MAPS = {
    "map": lambda fn, items: Pool(2).map(fn, items),
    "map_async": lambda fn, items: Pool(2).map_async(fn, items).get(),
    "imap": lambda fn, items: list(Pool(2).imap(fn, items)),
    "imap_unordered": lambda fn, items: list(Pool(2).imap_unordered(fn, items, maxsize=1)),
}


@pytest.fixture(params=MAPS)
def map_all(request):
    return MAPS[request.param]


@pytest.mark.parametrize("block", [policy, scope])
def test_a_policy_holds_for_every_item_and_no_longer(map_all, block, ran, caplog):
    def inputs():
        enqueue(ran.append, "before")
        with block(DropAll()):
            for number in range(3):
                enqueue(ran.append, number)
                yield number
        enqueue(ran.append, "after")
        yield 3

    with scope():
        map_all(abs, inputs())
    assert ran == ["before", "after"] and caplog.records == []


def test_nested_policies_end_one_by_one_and_do_not_reach_the_jobs(map_all, ran):
    def ask_for_both(number):
        enqueue(ran.append, f"mail {number}", _name="mail")
        enqueue(ran.append, f"sms {number}", _name="sms")
        return number

    def inputs():
        with policy(BlockTasks("mail")):
            with policy(BlockTasks("sms")):
                yield ask_for_both(1)
                yield ask_for_both(2)
            yield ask_for_both(3)

    with scope() as outer:
        map_all(lambda number: enqueue(ran.append, f"job {number}", _name="mail"), inputs())
    assert ran == ["job 1", "job 2", "sms 3", "job 3"]
    assert [len(each.local_policies) for each in outer.intents] == [2, 2, 0, 2, 2, 0, 1, 1, 0]


def test_a_policy_that_refuses_does_so_for_a_later_item(map_all):
    def inputs():
        with policy(AssertNoEffects()):
            yield 1
            enqueue(print)

    with pytest.raises(PolicyViolation), scope():
        map_all(abs, inputs())


def test_earlier_items_keep_their_effects_when_the_generator_fails_under_a_policy(map_all, ran):
    def inputs():
        with policy(BlockTasks("other")):
            enqueue(ran.append, "kept")
            yield 1
            enqueue(ran.append, "dropped")
            raise ValueError

    with scope(), suppress(ValueError):
        map_all(abs, inputs())
    assert ran == ["kept"]


def test_a_scope_across_yields_succeeds_or_fails_as_a_whole(map_all, ran):
    def inputs(fails):
        with suppress(ValueError), scope():
            for number in range(2):
                enqueue(ran.append, (fails, number))
                yield number
            if fails:
                raise ValueError

    with scope():
        map_all(abs, inputs(fails=True))
        map_all(abs, inputs(fails=False))
    assert ran == [(False, 0), (False, 1)]


def test_the_effects_of_a_generator_that_is_left_inside_a_scope_are_reported(ran, ends):
    def inputs():
        enqueue(ran.append, "outside")
        with scope():
            enqueue(ran.append, "inside")
            yield from range(5)

    with scope():
        list(Pool(2).imap(max, [1], inputs()))  # `zip` stops at the shorter one.
        gc.collect()
    assert ran == [] and sorted(name for name, _ in ends.dropped) == ["inside", "outside"]
