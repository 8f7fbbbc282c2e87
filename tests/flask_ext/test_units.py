import asyncio

import flask
import pytest

import airlock_green as airlock
from airlock_green import UsageError, enqueue
from airlock_green.db import transaction
from flask_ext import Airlock
from tests.support import fail, firsts


@pytest.mark.parametrize("outbox", [False, True])
def test_a_unit_in_a_script_has_the_apps_policy_executor_and_session_mode(make_shop, outbox):
    shop = make_shop(outbox=outbox, config={"AIRLOCK_POLICY": airlock.BlockTasks("print")})

    @shop.airlock.unit()
    def place(number, then=lambda: None):
        shop.place(number)
        enqueue(print, "blocked")
        then()

    place(1)
    with pytest.raises(ValueError):
        place(2, fail)
    place(3)
    assert shop.rows() == shop.deliver() == [1, 3] and not flask.has_app_context()


def test_it_shares_a_session_only_with_code_that_is_no_request_or_unit(make_shop):
    shop, sessions = make_shop(), []

    def note():
        sessions.append(shop.session())
        with shop.airlock.unit():
            sessions.append(shop.session())

    with shop.app.app_context():
        note()
        with shop.airlock.unit():
            note()
    shop.get(note)
    assert [a is b for a, b in zip(sessions[::2], sessions[1::2], strict=True)] == [1, 0, 0]


def test_a_request_a_stream_and_a_unit_let_it_through_under_their_policies(make_shop):
    shop = make_shop(session=None)

    def alert(where):
        enqueue(shop.mail, "held")
        with airlock.policy(airlock.BlockTasks("print")), shop.airlock.unit():
            enqueue(shop.mail, where)
            enqueue(shop.mail, "blocked", _name="print")
        assert shop.sent[-1] == where
        fail()

    shop.get(lambda: alert("request"))
    with pytest.raises(ValueError):
        shop.get(lambda: flask.Response(map(alert, ["stream"])))
    with pytest.raises(ValueError), shop.airlock.unit():
        alert("unit")
    assert shop.sent == ["request", "stream", "unit"]


def test_any_other_scope_captures_it(make_shop):
    shop = make_shop()

    def alert():
        with shop.airlock.unit():
            enqueue(shop.mail, "alert")

    shop.get(lambda: airlock.scoped(alert)() or airlock.spawn(alert).join() or fail())
    with airlock.scope(airlock.DropAll()) as around:
        shop.get(lambda: alert() or fail())
        assert firsts(around.intents) == ["alert"]
    assert shop.sent == []


def test_it_carries_values_and_links_into_its_own_context(make_shop):
    shop = make_shop(config={"AIRLOCK_CARRY": "tenant"})

    def view():
        flask.g.tenant = "acme"
        with shop.airlock.unit(flask.current_app):
            enqueue(lambda: shop.mail((flask.g.tenant, flask.url_for("view"))))

    shop.get(view, base_url="https://shop.example")
    assert shop.sent == [("acme", "https://shop.example/")]


def test_it_wraps_a_coroutine_and_refuses_a_generator(make_shop):
    shop = make_shop()

    @shop.airlock.unit()
    async def work():
        enqueue(shop.mail, 1)

    asyncio.run(work())
    assert shop.sent == [1]
    with pytest.raises(TypeError, match="generator"):
        shop.airlock.unit()(lambda: (yield))
    with pytest.raises(TypeError, match=r"@airlock.unit\(\)"):
        shop.airlock.unit(work)


def test_the_app_is_found_when_the_unit_opens(ran):
    extension = Airlock()
    work = extension.unit()(lambda: ran.append(flask.current_app.name))
    with pytest.raises(UsageError, match="0 apps"):
        work()
    extension.init_app(flask.Flask("a"))
    work()
    extension.init_app(second := flask.Flask("b"))
    with pytest.raises(UsageError, match="2 apps"):
        work()
    with second.app_context():
        work()
        with pytest.raises(airlock.NoScopeError, match=r"airlock.unit\(\)"):
            enqueue(print)
    with pytest.raises(UsageError, match="not set up"), extension.unit(flask.Flask("c")):
        pass
    assert ran == ["a", "b"]


@pytest.mark.parametrize("outbox", [False, True])
@pytest.mark.parametrize("commit", [False, True])
@pytest.mark.parametrize("in_request", [False, True])
def test_a_unit_that_committed_is_not_held_back_by_the_jobs_around_it(
    make_shop, outbox, commit, in_request
):
    shop, stored = make_shop(outbox=outbox, commit=commit), []

    def work(number, writes):
        with shop.airlock.unit(shop.app):
            shop.place(number) if writes else enqueue(shop.mail, number)
            if not commit:
                shop.session.commit()
        stored.append(shop.outbox.status().pending if outbox else len(shop.sent))

    def run_group():
        with pytest.raises(ExceptionGroup), airlock.TaskGroup() as group:
            group.spawn(work, 1, writes=True).join()
            group.spawn(work, 2, writes=False).join()
            group.spawn(lambda: work(3, writes=True) or fail())

    shop.get(run_group) if in_request else run_group()
    assert stored == [1, 1, 2] and shop.rows() == shop.deliver() == [1, 3]


@pytest.mark.parametrize("commit", [False, True])
def test_a_plain_scope_around_the_job_still_captures_it(make_shop, commit):
    shop = make_shop(commit=commit)

    @shop.airlock.unit()
    def work():
        shop.place(1)
        shop.session.commit()

    with airlock.scope() as around:
        airlock.spawn(work).get()
        assert (firsts(around.intents), shop.sent) == ([1], [])
    assert shop.sent == [1]


def test_inside_a_transaction_on_its_session_it_leaves_the_commit_to_that(make_shop):
    shop = make_shop()
    with shop.app.app_context(), transaction(shop.session):
        with shop.airlock.unit():
            shop.place(1)
        assert shop.rows() == []
    assert shop.rows() == shop.sent == [1]
