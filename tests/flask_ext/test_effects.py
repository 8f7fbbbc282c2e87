"""What an effect finds."""

import contextlib
import dataclasses
import logging
from collections import namedtuple

import flask
import gevent
import pytest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.trace import get_current_span
from sqlalchemy import orm
from werkzeug.local import LocalProxy

import airlock_green as airlock
from airlock_green import enqueue
from airlock_green.executors import BackgroundExecutor
from airlock_green.outbox import Outbox
from flask_ext import Airlock
from tests.support import fail, python


@pytest.fixture(params=["inline", "background", "outbox"])
def shop(request, make_shop):
    config = {"AIRLOCK_CARRY": ["tenant", "absent"]}
    if request.param == "background":
        config["AIRLOCK_EXECUTOR"] = background = BackgroundExecutor()
    shop = make_shop(outbox=request.param == "outbox", config=config)
    if request.param == "background":
        shop.deliver = lambda: background.drain(5) or shop.sent
    return shop


def test_each_has_a_context_and_a_session_of_its_own(shop):
    @shop.task
    def store(number):
        shop.mail("mark" in flask.g)
        flask.g.mark = True
        shop.add(number)
        with contextlib.suppress(Exception):
            shop.session.flush()  # One that fails leaves its session unusable.
            shop.session.commit()

    shop.get(lambda: [enqueue(store, n) for n in (1, 1, 2)] and None)
    assert shop.deliver() == [False] * 3 and shop.rows() == [1, 2]


@pytest.mark.parametrize("via", ["view", "job", "stream", "effect"])
def test_links_carriers_and_the_trace_reach_it(shop, via):
    locale = ["en"]

    @contextlib.contextmanager
    def using(value):
        locale.append(value)
        yield
        locale.pop()

    shop.airlock.carry("locale", lambda: locale[-1], using)

    @shop.task
    def look():
        trace = get_current_span().get_span_context().trace_id
        shop.mail((flask.url_for("view"), dict(vars(flask.g)), locale[-1], trace))

    pass_on = shop.task(lambda: enqueue(look), "pass_on")

    def view():
        flask.g.tenant, flask.g.secret = "acme", "key"
        if via == "stream":
            return flask.Response(enqueue(look) or chunk for chunk in "a")
        if via == "job":
            return airlock.spawn(enqueue, look).get()
        return enqueue(look if via == "view" else pass_on)

    with using("de"), TracerProvider().get_tracer("t").start_as_current_span("request") as span:
        shop.get(view, base_url="https://shop.example:8443/é")
    link, trace = "https://shop.example:8443/é/", span.get_span_context().trace_id
    assert shop.deliver() == [(link, {"tenant": "acme"}, "de", trace)]


@pytest.mark.parametrize("outbox", [False, True])
@pytest.mark.parametrize(
    ("config", "request_base", "link"),
    [
        ({}, "http://shop.example", "http://shop.example/"),
        ({}, "https://shop.example/store", "https://shop.example/store/"),
        ({"PREFERRED_URL_SCHEME": "https"}, "http://shop.example", "https://shop.example/"),
        ({"APPLICATION_ROOT": "/eu"}, "https://shop.example", "https://shop.example/eu/"),
        ({"APPLICATION_ROOT": "/eu"}, "http://shop.example/us", "http://shop.example/us/"),
    ],
)
def test_under_server_name_a_link_keeps_https_and_the_script_root(
    make_shop, outbox, config, request_base, link
):
    shop = make_shop(outbox=outbox, config={"SERVER_NAME": "shop.example", **config})
    send_link = shop.task(lambda: shop.mail(flask.url_for("view")), "send_link")
    shop.get(lambda: enqueue(send_link), base_url=request_base)
    assert shop.deliver() == [link]
    with shop.airlock.unit():  # One request's link does not stick.
        enqueue(send_link)
    scheme, root = config.get("PREFERRED_URL_SCHEME", "http"), config.get("APPLICATION_ROOT", "")
    assert shop.deliver()[1] == f"{scheme}://shop.example{root}/"


@pytest.mark.newest
def test_server_name_wins_over_the_requests_host(make_shop):
    shop = make_shop(config={"SERVER_NAME": "shop.example"})
    shop.get(
        lambda: enqueue(lambda: shop.mail(flask.url_for("view"))), base_url="https://evil.test"
    )
    assert shop.sent == ["https://shop.example/"]


@pytest.mark.parametrize("where", ["teardown", "carrier"])
def test_an_effect_that_has_returned_is_done_whatever_its_teardown_raises(
    shop, ends, caplog, where
):
    @contextlib.contextmanager
    def restore(_):
        yield
        fail_after_the_first_effect(None)

    def fail_after_the_first_effect(error):
        if flask.g.pop("has_run", False):
            raise ValueError("in the teardown")

    @shop.task
    def first():
        flask.g.has_run = True
        shop.mail("first")
        enqueue(shop.mail, "second")

    if where == "teardown":
        shop.app.teardown_appcontext(fail_after_the_first_effect)
    else:
        shop.airlock.carry("careless", lambda: None, restore)
    shop.get(lambda: enqueue(first))
    shop.deliver()
    assert shop.deliver() == ["first", "second"] and ends.failed == []
    assert "first has run" in caplog.text and "in the teardown" in caplog.text
    assert shop.outbox is None or shop.outbox.status().pending == 0


@pytest.mark.parametrize("has_app", [False, True])
@pytest.mark.parametrize(
    "error", [ValueError(), SystemExit(1), gevent.Timeout()], ids=lambda e: type(e).__name__
)
def test_a_relay_does_not_repeat_an_effect_whose_job_context_fails_afterwards(
    make_shop, caplog, has_app, error
):
    @contextlib.contextmanager
    def job_context():
        yield
        raise error

    shop = make_shop(outbox=True)
    shop.get(lambda: enqueue(shop.mail, 1))
    relay = shop.outbox if has_app else Outbox(shop.engine)
    relay.task(shop.mail, name="mail")
    assert relay.relay(once=True, job_context=job_context) == 1
    assert shop.sent == [1] and relay.status().pending == 0 and "has run, and" in caplog.text


def test_models_arrive_in_its_session_and_proxies_are_resolved(shop):
    @shop.task
    def receipt(one, many, by_name):
        assert one is many[0][0] is by_name["order"] and one in shop.session
        shop.mail((one.id, one.note))

    def view():
        flask.g.order = order = shop.add(1)
        enqueue(receipt, LocalProxy(lambda: flask.g.order), [(order,)], by_name={"order": order})
        order.note = "gift"

    shop.get(view)
    assert shop.deliver() == [(1, "gift")]


def test_in_this_process_a_model_keeps_its_extras_and_a_deleted_one_stays_readable(make_shop):
    shop, Pair = make_shop(), namedtuple("Pair", "new gone")
    loop = []
    loop.append(loop)

    def view():
        pair = Pair(shop.add(1), shop.add(2))
        pair.new.password = "shown once"
        shop.session.flush()
        shop.session.delete(pair.gone)
        enqueue(
            lambda p, same: shop.mail((p.new.id, p.new.password, p.gone.id, same is loop)),
            pair,
            loop,
        )

    shop.get(view)
    assert shop.sent == [(1, "shown once", 2, True)]


def test_a_session_that_goes_by_thread_is_not_shared_either(make_shop):
    session = orm.scoped_session(orm.sessionmaker())
    shop = make_shop(session=session)

    def view():
        shop.mail(session())
        with shop.airlock.unit():
            shop.mail(session())
        assert session() is shop.sent[0]
        for _ in range(2):
            enqueue(lambda: shop.mail(session()))

    assert shop.get(view).status_code == 200 and len(set(shop.sent)) == 4


def test_a_carrier_cannot_swallow_a_failure(make_shop, ends):
    @dataclasses.dataclass(frozen=True)
    class Declined(Exception):
        code: int

    def charge():
        raise Declined(5)

    shop = make_shop()
    shop.airlock.carry("careless", lambda: None, lambda _: contextlib.suppress(Exception))
    shop.get(lambda: enqueue(charge))
    assert ends.failed == [("charge", Declined)]


def test_bad_carriers_are_refused():
    with pytest.raises(TypeError, match="two functions"):
        Airlock().carry("locale", "de", print)
    app = flask.Flask("shop")
    app.config["AIRLOCK_CARRY"] = ["g.tenant"]
    with pytest.raises(ValueError, match="AIRLOCK_CARRY"):
        Airlock(app)


@pytest.mark.parametrize("ours", [False, True])
def test_a_failure_is_logged_once(make_shop, monkeypatch, caplog, ours):
    shop, records = make_shop(), {"shop": [], "airlock_green": []}
    for name in ["shop", "airlock_green"][: 1 + ours]:
        handler = logging.Handler()
        handler.emit = records[name].append
        monkeypatch.setattr(logging.getLogger(name), "handlers", [handler])
    shop.get(lambda: enqueue(fail))
    assert [*map(len, records.values()), len(caplog.records)] == [not ours, ours, 1]


def test_a_failure_is_logged_though_dict_config_has_disabled_our_logger():
    done = python("""
        import logging.config, flask, flask_ext, airlock_green
        logging.config.dictConfig({"version": 1})
        flask_ext.Airlock(app := flask.Flask("shop"))
        app.add_url_rule("/", "view", lambda: airlock_green.enqueue(int, "x") or "")
        app.test_client().get("/")
    """)
    assert done.stderr.count("Effect int failed") == 1
