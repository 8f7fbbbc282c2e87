import logging
from functools import partial

import gevent
import pytest
from gevent.event import Event

import airlock_green as airlock
from airlock_green import AllowAll, BlockTasks, DropAll, enqueue, policy, scope
from tests.support import fail


def mail():
    pass


def sms():
    pass


class Spy:
    def __init__(self, name, log):
        self.name, self.log = name, log

    def on_enqueue(self, intent):
        self.log.append(f"{self.name} saw")

    def allows(self, intent):
        self.log.append(f"{self.name} judged")
        return True


@pytest.mark.parametrize("blocked", ["mail", {"mail"}, f"{__name__}.mail", mail, [mail, "x"]])
def test_block_tasks_takes_names_and_tasks(blocked):
    seen = []
    with scope(BlockTasks(blocked), executor=seen.append):
        enqueue(mail)
        enqueue(partial(mail))
        enqueue(sms)
    assert [intent.name for intent in seen] == ["sms"]


def test_a_dotted_name_does_not_block_a_namesake_from_another_module():
    assert BlockTasks("other.mail").allows(airlock.Intent(mail, (), {}))


def test_a_refused_intent_is_not_buffered():
    with scope(BlockTasks("mail", raise_on_enqueue=True)) as s:
        with pytest.raises(airlock.PolicyViolation, match="mail"):
            enqueue(mail)
        enqueue(sms)
    assert [intent.name for intent in s.intents] == ["sms"]


def test_each_enclosing_policy_is_asked_once_innermost_first_before_any_effect(ran):
    outer, local, inner = (Spy(name, ran) for name in ("outer", "local", "inner"))
    with scope(outer):
        enqueue(ran.append, "effect")
        with policy(local), policy(local), scope(inner):
            enqueue(ran.append, "effect")
    assert ran == [
        *["outer saw", "inner saw", "local saw", "outer saw"],
        *["outer judged", "inner judged", "local judged", "outer judged"],
        *["effect", "effect"],
    ]


def test_an_inner_policy_holds_though_an_outer_scope_captures(ran, ends):
    with scope():
        with scope(DropAll()):
            enqueue(ran.append, 1)
        enqueue(ran.append, 2)
    assert (ran, ends.dropped) == ([2], [(1, "policy: DropAll")])


def test_an_outer_policy_raises_at_the_enqueue_line_of_a_nested_scope():
    with scope(airlock.AssertNoEffects()), scope():
        with pytest.raises(airlock.PolicyViolation, match="mail"):
            enqueue(mail)


def test_a_local_policy_shares_the_buffer_and_ends_with_its_block(ran):
    allow, drop = AllowAll(), DropAll()
    with scope() as s:
        with policy(allow), policy(drop):
            assert airlock.get_current_scope() is s
            enqueue(ran.append, 1)
        enqueue(ran.append, 2)
    assert ran == [2]
    assert [intent.local_policies for intent in s.intents] == [(allow, drop), ()]
    assert [intent.passes_local_policies() for intent in s.intents] == [False, True]


def test_a_local_policy_is_no_scope_but_binds_the_scopes_inside_it(ran):
    with policy(DropAll()):
        with pytest.raises(airlock.NoScopeError):
            enqueue(mail)
        with scope():
            enqueue(ran.append, 1)
    assert ran == []


@pytest.mark.parametrize("method", ["on_enqueue", "allows"])
@pytest.mark.parametrize(
    "produce",
    [
        lambda: enqueue(sms),
        airlock.scoped(lambda: enqueue(sms)),
        lambda: airlock.spawn(enqueue, sms).get(),
    ],
)
def test_a_policy_cannot_enqueue_by_any_route(method, produce):
    producer = type("Producer", (AllowAll,), {method: lambda self, intent: produce()})()
    with pytest.raises(airlock.PolicyEnqueueError, match="sms"), scope(producer):
        enqueue(mail)


@pytest.mark.parametrize("method", ["on_enqueue", "allows"])
def test_a_policy_that_yields_does_not_make_another_greenlet_a_policy(ran, method):
    inside, done = Event(), Event()

    def wait(self, intent):
        inside.set()
        return done.wait()

    @airlock.scoped
    def other():
        inside.wait()
        try:
            enqueue(ran.append, "other")
        finally:
            done.set()

    greenlet = gevent.spawn(other)
    with scope(type("Slow", (AllowAll,), {method: wait})()):
        enqueue(ran.append, "mine")
    greenlet.get()
    assert sorted(ran) == ["mine", "other"]


class Fragile(AllowAll):
    def allows(self, intent):
        return intent.args != (2,) or fail()


def test_a_policy_that_raises_at_the_flush_stops_it_before_any_effect(ran):
    with pytest.raises(ValueError), scope(Fragile()) as s:
        for value in (1, 2, 3):
            enqueue(ran.append, value)
    assert ran == []
    assert [i.args for i in s.undispatched] == [(1,), (3,)]
    assert [i.args for i, _ in s.failures] == [(2,)]


def test_under_log_it_fails_only_that_intent(ran):
    with scope(Fragile(), on_error="log"):
        for value in (1, 2, 3):
            enqueue(ran.append, value)
    assert ran == [1, 3]


def test_log_on_flush_shows_arguments(ran, caplog):
    with caplog.at_level(logging.INFO), scope(airlock.LogOnFlush()):
        enqueue(ran.append, "a@example.com")
    assert caplog.messages == ["Flushing append('a@example.com')"] and ran


def test_the_built_in_policies_show_their_arguments():
    blocking = BlockTasks(["news", print], raise_on_enqueue=True)
    assert repr(blocking) == "BlockTasks(['news', 'print'], raise_on_enqueue=True)"
    assert repr(DropAll()) == "DropAll()"
