from functools import partial

import pytest

from airlock_green import DropAll, Intent, enqueue, scope


def send(*args, **kwargs):
    pass


class Sender:
    def __call__(self):
        pass

    def method(self):
        pass


class QueueTask(Sender):
    name = "shop.tasks.ship"


@pytest.mark.parametrize(
    ("task", "name"),
    [
        (send, "send"),
        (partial(partial(send, 1), 2), "send"),
        (Sender(), "Sender"),
        (Sender().method, "method"),
        (QueueTask(), "ship"),
        (print, "print"),
    ],
)
def test_name(task, name):
    assert Intent(task, (), {}).name == name


def test_enqueue_keeps_its_options_apart_and_arguments_by_reference():
    items = []
    with scope(DropAll()) as s:
        enqueue(send, items, to="a", _name="hi", _origin="view", _dispatch_options={"queue": "q"})
    (intent,) = s.intents
    assert intent.args[0] is items
    assert (intent.task, intent.kwargs, intent.name) == (send, {"to": "a"}, "hi")
    assert (intent.origin, intent.dispatch_options) == ("view", {"queue": "q"})
    assert str(intent) == "hi([], to='a')"
    assert repr(intent) == "<Intent hi([], to='a') origin='view' dispatch_options={'queue': 'q'}>"


def test_an_intent_is_immutable_and_unhashable():
    intent = Intent(send, (1,), {"a": 1})
    with pytest.raises(AttributeError):
        intent.args = ()
    with pytest.raises(TypeError):
        hash(intent)
    intent.kwargs["a"] = 2
    assert intent == Intent(send, (1,), {"a": 1}) != Intent(send, (2,), {"a": 1})
    assert intent.dispatch_options.get("queue") is None


def test_every_reader_gets_the_same_object():
    seen = []
    with scope(executor=seen.append) as outer:
        with scope() as inner:
            enqueue(send)
        first = outer.intents[0]
    assert first is inner.intents[0] is outer.captured_intents[0] is seen[0]


def test_an_effect_may_read_the_scope_that_is_flushing(ran):
    with scope() as s:
        enqueue(lambda: ran.append(len(s.intents)))
        enqueue(ran.append, "next")
    assert ran == [2, "next"]
