"""The one walk over a call's arguments."""

from collections import OrderedDict, namedtuple
from functools import partial

import pytest

from airlock_green._arguments import copied, replaced

Pair = namedtuple("Pair", "left right")


class Leaf:
    def itself(self, *args, **kwargs):
        return self, args, kwargs


OLD, NEW = Leaf(), Leaf()


def swap(leaf):
    return NEW if leaf is OLD else leaf


@pytest.mark.parametrize(
    "around",
    [
        lambda x: [1, (x,)],
        lambda x: {x: {"key": x}},
        lambda x: Pair({x}, frozenset({x})),
        lambda x: x.itself,
    ],
)
def test_a_leaf_is_replaced_wherever_it_stands(around):
    result = replaced(around(OLD), swap)
    assert result == around(NEW) and type(result) is type(around(NEW))


def test_a_partial_keeps_its_attributes():
    call = partial(OLD.itself, OLD, to=[OLD])
    call.label = "mine"
    result = replaced(call, swap)
    assert result() == (NEW, (NEW,), {"to": [NEW]}) and result.label == "mine"


def test_only_a_copy_changes_a_container_that_holds_nothing_to_replace():
    value = [{"plain": [1]}, NEW, OrderedDict(subclass=OLD)]
    assert replaced(value, swap) is value
    copy = copied(value)
    assert copy == value and copy[0]["plain"] is not value[0]["plain"]


def test_circles_and_great_depths_end_the_walk():
    circle, deep = [OLD], [OLD]
    circle.append(circle)
    for _ in range(5000):
        deep = [deep]
    assert replaced(circle, swap)[0] is NEW and replaced(deep, swap) is deep
