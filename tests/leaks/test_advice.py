"""Each piece of the report's advice, followed as it is printed, and what the report then says."""

import pkgutil
import re
import smtplib
import subprocess
import threading
from types import SimpleNamespace
from unittest import mock

import celery
import dramatiq
import flask
import flask_mail
import flask_mailman
import flask_sqlalchemy
import huey
import pytest
import requests
import rq
from dramatiq.brokers.stub import StubBroker
from redis import Redis

from airlock_green._leaks.finder import listening
from airlock_green._leaks.findings import LeakListener
from airlock_green._leaks.report.sites import LeakSite
from airlock_green._leaks.report.table import advice
from airlock_green._leaks.stack import SourcePlace
from airlock_green.executors.dramatiq import hold_sends
from airlock_green.testing import find_leaks
from flask_ext import Airlock
from tests.support import fail


class Heard(LeakListener):
    counts_mocks = True

    def __init__(self):
        self.sends, self.unknown_mocks = [], []
        self.found, self.met_unknown_mock = self.sends.append, self.unknown_mocks.append


def remedies(*sends):
    sites = [LeakSite(SourcePlace("shop.py", 1), kind, clients={client}) for kind, client in sends]
    return [line for line in advice(sites) if line.startswith(" ")]


class Shop:
    """An app as it is today, or else with one line of `advice` followed."""

    def __init__(self, request, advice="", outbox=False, **config):
        self.fixture, self.advice = request.getfixturevalue, advice
        self.app = app = flask.Flask("shop")
        url = f"sqlite:///{self.fixture('tmp_path')}/shop.db"
        app.config.update(SQLALCHEMY_DATABASE_URI=url, AIRLOCK_RELAY=False, **config)
        app.post("/<int:status>")(self.view)
        db = flask_sqlalchemy.SQLAlchemy(app)
        self.airlock = Airlock(app, db=db, outbox=outbox or None) if advice else None
        with app.app_context():
            db.create_all()

    def view(self, status):
        self.send()
        return "", status

    def post(self, status=200):
        with listening(heard := Heard()):
            assert self.app.test_client().post(f"/{status}").status_code == status
        return heard

    def advised(self, today):
        """What the advice names by its import path."""
        found = re.search(r"(airlock_green|flask_ext)[\w.]+", self.advice)
        return pkgutil.resolve_name(found[0]) if self.advice else today

    def decorated(self, send):
        assert not self.advice or "@airlock.effect" in self.advice
        return self.airlock.effect(name="send")(lambda: send() and None) if self.advice else send

    def mail(self, today):
        mailbox = self.fixture("mailbox")
        self.app.config.update(MAIL_SERVER="127.0.0.1", MAIL_PORT=mailbox.port)
        self.app.config.update(MAIL_DEFAULT_SENDER="shop@example.com")
        options = {"everywhere": True} if "everywhere=True" in self.advice else {}
        return self.advised(today)(self.app, **options), lambda: len(mailbox.seen)


# Each returns the app's send, and a function that counts what has arrived. The body of each
# queue's task fails, should it run in this process.


def by_flask_mail(shop):
    mail, count = shop.mail(flask_mail.Mail)
    return lambda: mail.send_message("Hi", recipients=["ada@example.com"]), count


def by_flask_mailman(shop):
    mail, count = shop.mail(flask_mailman.Mail)
    return lambda: mail.send_mail("Hi", "Text", recipient_list=["ada@example.com"]), count


def by_smtplib(shop):
    mailbox = shop.fixture("mailbox")

    def send():
        with smtplib.SMTP("127.0.0.1", mailbox.port, "shop") as server:
            server.sendmail("shop@example.com", "ada@example.com", "Hi")

    return shop.decorated(send), lambda: len(mailbox.seen)


def by_http(shop):
    web = shop.fixture("web")
    return shop.decorated(lambda: requests.post(web.url).ok), lambda: len(web.seen)


def by_process(shop):
    file = shop.fixture("tmp_path") / "label"
    send = shop.decorated(lambda: subprocess.run(["touch", file], check=True))
    return send, lambda: int(file.exists())


def by_celery(shop):
    name = shop.fixture("tmp_path").name
    app = shop.advised(celery.Celery)(name, broker="memory://", set_as_current=False)
    app.conf.task_default_queue = name
    queue = app.connection().SimpleQueue(name)
    queue.clear()
    return app.task(fail, shared=False).delay, queue.qsize


def by_rq(shop):
    queue = shop.advised(rq.Queue)(connection=Redis.from_url(shop.fixture("redis").url))
    return lambda: queue.enqueue(fail), lambda: queue.count


def by_dramatiq(shop):
    shop.advised(id)(broker := StubBroker())
    return dramatiq.actor(fail, broker=broker).send, broker.queues["default"].qsize


def by_huey(shop):
    tasks = huey.MemoryHuey()
    return shop.decorated(tasks.task()(fail)), tasks.pending_count


SENDERS = [by_flask_mail, by_flask_mailman, by_smtplib, by_http, by_process]
SENDERS += [by_celery, pytest.param(by_rq, marks=pytest.mark.slow), by_dramatiq, by_huey]


@pytest.mark.parametrize("outbox", [False, True], ids=["inline", "outbox"])
@pytest.mark.parametrize("set_up", SENDERS)
def test_the_advice_holds_the_call_back_and_it_still_arrives(request, set_up, outbox, caplog):
    today = Shop(request)
    today.send, _ = set_up(today)
    [send] = today.post().sends
    [remedy] = remedies((send.leak.kind, send.client))
    (request.getfixturevalue("tmp_path") / "label").unlink(missing_ok=True)

    shop = Shop(request, remedy, outbox)
    shop.send, count = set_up(shop)
    before = count()
    assert shop.post(409).sends == [] and count() == before
    caplog.clear()
    assert shop.post(200).sends == []
    if outbox:
        with shop.app.app_context():
            assert count() == before and shop.airlock.outbox.relay(once=True) == 1
    assert count() == before + 1
    assert [each.message for each in caplog.records if each.name == "airlock_green"] == []


def test_there_is_one_line_for_each_kind_and_each_queue_that_was_seen():
    clients = ["dramatiq", "flask_dramatiq", "flask_rq2"]
    lines = remedies(("http", "requests"), ("http", "httpx"), *(("queue", c) for c in clients))
    assert [line.split()[:2] for line in lines] == [
        ["http", "move"],
        ["queue", "Dramatiq:"],
        ["queue", "RQ:"],
    ]


def in_a_thread(app, work):
    def run():
        with app.app_context():
            work()

    def start():
        thread = threading.Thread(target=run)
        thread.start(), thread.join()

    return start


@pytest.mark.parametrize("outbox", [False, True], ids=["inline", "outbox"])
@pytest.mark.parametrize("is_in_a_thread", [False, True], ids=["view", "thread"])
@pytest.mark.parametrize("mocked", ["nothing", "notify", "requests", "helper"])
def test_a_decorated_call_is_held_whatever_is_mocked(request, web, mocked, is_in_a_thread, outbox):
    shop = Shop(request, "@airlock.effect", outbox, TESTING=True, AIRLOCK_LEAKS="raise")

    @shop.airlock.effect
    def notify():
        names.helper()

    def helper():
        names.requests.post(web.url)

    names = SimpleNamespace(nothing=None, notify=notify, requests=requests, helper=helper)
    shop.send = lambda: names.notify()
    if is_in_a_thread:
        shop.send = in_a_thread(shop.app, shop.send)
    with mock.patch.object(names, mocked) as double:
        heard = shop.post()
    assert (heard.sends, heard.unknown_mocks) == ([], [])
    assert len(double.mock_calls) + len(web.seen) == 1


@pytest.mark.parametrize("outbox", [False, True], ids=["inline", "outbox"])
@pytest.mark.parametrize("is_mocked", [False, True], ids=["real", "mocked"])
@pytest.mark.parametrize("everywhere", [False, True])
@pytest.mark.parametrize("library", [flask_mail, flask_mailman])
def test_mail_from_a_thread_leaks_only_without_everywhere(
    request, library, everywhere, is_mocked, outbox
):
    module = library.__name__.replace("flask_", "flask_ext.")
    line = f"{module}.AirlockMail {everywhere=}"
    shop = Shop(request, line, outbox, TESTING=True)
    mail, _ = shop.mail(library.Mail)
    if library is flask_mail:
        method, fields = "send_message", {"recipients": ["ada@example.com"]}
    else:
        method, fields = "send_mail", {"message": "Text", "recipient_list": ["ada@example.com"]}
    shop.send = in_a_thread(shop.app, lambda: getattr(mail, method)("Hi", **fields))
    with mock.patch.object(mail, method if is_mocked else "init_app"):
        assert len(shop.post().sends) == (0 if everywhere else 1)


@pytest.mark.parametrize("mocked", ["actor", "send", "enqueue", "Actor.send"])
@pytest.mark.parametrize("is_lazy", [False, pytest.param(True, marks=pytest.mark.newest)])
def test_a_mock_of_a_held_dramatiq_send_is_no_leak(request, mocked, is_lazy, monkeypatch):
    shop, broker = Shop(request, "hold_sends"), StubBroker()
    if is_lazy:
        from flask_dramatiq import Dramatiq

        extension = Dramatiq(shop.app, StubBroker)
        shop.actor, broker = extension.actor(fail), extension.broker
    else:
        shop.actor = dramatiq.actor(fail, broker=broker)
    monkeypatch.setattr(dramatiq.broker, "global_broker", broker)
    shop.send = lambda: shop.actor.send()
    owner = {"actor": shop, "send": shop.actor, "enqueue": broker}.get(mocked, dramatiq.Actor)
    for leaks in 1, 0:
        with mock.patch.object(owner, mocked.rpartition(".")[2]):
            assert len(shop.post().sends) == leaks
        hold_sends(broker)


def test_the_report_sees_no_fake_class_from_the_config_and_no_view_called_directly(web):
    class Gateway:
        def send(self):
            requests.post(web.url)

    class FakeGateway:
        def send(self):
            pass

    app = flask.Flask("shop")
    view = app.post("/")(lambda: app.config["GATEWAY"]().send() or "")
    with find_leaks(mocks=True) as leaks:
        app.config["GATEWAY"] = FakeGateway
        app.test_client().post("/")
        app.config["GATEWAY"] = Gateway
        with app.test_request_context():
            view()
        assert (leaks, web.seen) == ([], ["POST"])
        app.test_client().post("/")
    assert len(leaks) == 1
