"""A double counts as what it replaced, and is not changed by being watched."""

import asyncio
import contextlib
import copy
import inspect
import logging
import os
import smtplib
import subprocess
import sys
import threading
import urllib.request
from types import SimpleNamespace
from unittest import mock

import celery
import dramatiq
import flask
import flask_mail
import flask_mailman
import httpx
import huey
import pytest
import requests
import rq
import rq.decorators
from dramatiq.brokers.stub import StubBroker
from redis import Redis
from werkzeug.local import LocalProxy

from airlock_green import allow_direct, enqueue, scope
from airlock_green._leaks.finder import listening
from airlock_green._leaks.findings import LeakListener
from airlock_green._leaks.mocks.patching import unwatched_doubles
from airlock_green.executors.celery import AirlockCelery
from airlock_green.executors.rq import AirlockQueue
from airlock_green.testing import find_leaks
from flask_ext import Airlock

pytestmark = pytest.mark.every_python  # These rely on private parts of unittest.mock.


def job():
    pass


def helper():
    pass


@pytest.fixture
def shop(web):
    """The names in an app's module. Whatever is not mocked stays in this process."""
    app = flask.Flask("shop")
    app.config.update(TESTING=True, MAIL_SERVER="mail.example")
    tasks = celery.Celery(broker="memory://", set_as_current=False)
    no_redis = mock.NonCallableMagicMock(spec=Redis)
    queue = rq.Queue(connection=no_redis)

    def queued():
        pass

    names = SimpleNamespace(
        app=app,
        url=f"{web.url}/hook",
        mail=flask_mail.Mail(app),
        mailman=flask_mailman.Mail(app),
        EmailMessage=flask_mailman.EmailMessage,
        tasks=tasks,
        invoice=tasks.task(job, name="invoice", shared=False),
        label=dramatiq.actor(job, actor_name="label", broker=StubBroker()),
        sweep=huey.MemoryHuey().task()(job),
        queue=queue,
        queued=rq.decorators.job(queue, connection=no_redis)(queued),
        session=requests.Session(),
        helper=helper,
        **{each.__name__: each for each in (smtplib, subprocess, requests, httpx, os)},
        **{each.__name__: each for each in (requests.post, smtplib.SMTP, subprocess.Popen)},
        urlopen=urllib.request.urlopen,
    )
    with app.app_context():
        yield names


def sends(work, *args):
    with find_leaks(mocks=True) as leaks, scope():
        work(*args)
    assert all(leak.filename == __file__ for leak in leaks)
    return [f"{leak.kind} {leak.target}" for leak in leaks]


def by_smtp(connect):
    with connect("mail.example", 587) as server:
        server.starttls()
        server.login("ada", "secret")
        server.sendmail("a@b.example", "c@b.example", "Hi")
        server.quit()


def in_bulk(shop):
    with shop.mail.connect() as connection:
        connection.send(None)


async def by_async_client(shop):
    async with shop.httpx.AsyncClient() as client:
        await client.put(shop.url)


SMTP, MAIL, POST = "smtp mail.example:587", "smtp mail.example:25", "http POST {url}"
#: What is replaced in `shop`, what the app then does, and what that counts as.
CASES = [
    ("smtplib.SMTP", lambda s: by_smtp(s.smtplib.SMTP), SMTP),
    ("smtplib.SMTP_SSL", lambda s: by_smtp(s.smtplib.SMTP_SSL), SMTP),
    ("SMTP", lambda s: s.SMTP("mail.example:587").send_message(None), SMTP),
    ("smtplib", lambda s: by_smtp(s.smtplib.SMTP), SMTP),
    ("SMTP", lambda s: s.SMTP("mail.example").noop(), None),
    ("mail.send", lambda s: s.mail.send(None), MAIL),
    ("mail.connect", in_bulk, MAIL),
    ("mail", lambda s: s.mail.send_message("Hi"), MAIL),
    ("mailman.send_mail", lambda s: s.mailman.send_mail("Hi", "Text"), MAIL),
    ("EmailMessage", lambda s: s.EmailMessage("Hi").send(), MAIL),
    ("requests.post", lambda s: s.requests.post(s.url + "?key=secret").json(), POST),
    ("post", lambda s: s.post(url=s.url), POST),
    ("requests", lambda s: s.requests.Session().post(s.url), POST),
    ("requests", lambda s: s.requests.request("post", s.url), POST),
    ("requests", lambda s: (s.requests.get(s.url), s.requests.request("GET", s.url)), None),
    ("session", lambda s: s.session.post(s.url), POST),
    ("requests.Session.request", lambda s: s.requests.post(s.url), POST),
    ("httpx.post", lambda s: s.httpx.post(s.url), POST),
    ("urlopen", lambda s: s.urlopen(urllib.request.Request(s.url, b"secret")), POST),
    ("urlopen", lambda s: s.urlopen(s.url), None),
    ("invoice", lambda s: s.invoice.apply_async(), "queue celery invoice"),
    ("invoice.delay", lambda s: s.invoice.delay(), "queue celery invoice"),
    ("invoice.apply_async", lambda s: s.invoice.delay(), "queue celery invoice"),
    ("invoice", lambda s: s.invoice.s().delay(), "queue celery invoice"),
    ("invoice", lambda s: s.invoice.s(), None),
    ("tasks.send_task", lambda s: s.tasks.send_task("other"), "queue celery other"),
    ("label", lambda s: s.label.send(), "queue dramatiq label"),
    ("label.send", lambda s: s.label.send(), "queue dramatiq label"),
    ("sweep", lambda s: s.sweep(), "queue huey job"),
    ("queue", lambda s: s.queue.enqueue(job), f"queue rq {__name__}.job"),
    ("queued", lambda s: s.queued.delay(), "queue rq"),
    ("subprocess.run", lambda s: s.subprocess.run(["true", "secret"]), "process true"),
    ("Popen", lambda s: s.Popen("true secret", shell=True).wait(), "process true"),
    ("os.system", lambda s: s.os.system("true"), "process true"),
    ("helper", lambda s: s.helper(), None),
]


def owner_and_name(shop, path):
    *owners, name = path.split(".")
    for each in owners:
        shop = getattr(shop, each)
    return shop, name


@pytest.mark.parametrize(("path", "work", "expected"), CASES, ids=[case[0] for case in CASES])
@pytest.mark.slow
def test_a_mock_counts_as_what_it_replaced_and_records_the_same(shop, web, path, work, expected):
    with mock.patch.object(*owner_and_name(shop, path)) as unwatched:
        work(shop)
    with find_leaks(mocks=True) as leaks:
        with mock.patch.object(*owner_and_name(shop, path)) as watched, scope():
            work(shop)
    found = [f"{leak.kind} {leak.target}" for leak in leaks]
    assert found == ([expected.format(url=shop.url)] if expected else [])
    assert [call[0] for call in watched.mock_calls] == [call[0] for call in unwatched.mock_calls]
    assert watched.called or watched.method_calls
    assert web.seen == []


@pytest.mark.parametrize("options", [{"autospec": True}, {"spec": True}, {"spec_set": True}])
@pytest.mark.slow
def test_a_mock_with_a_spec(shop, options):
    with (
        mock.patch("smtplib.SMTP", **options),
        mock.patch("requests.post", **options),
        mock.patch.object(flask_mail.Mail, "send", **options),
    ):
        assert sends(lambda: smtplib.SMTP("mail.example", 587).sendmail("a", "b", "")) == [SMTP]
        assert sends(lambda: requests.post(shop.url)) == [POST.format(url=shop.url)]
        assert sends(lambda: shop.mail.send(None)) == [MAIL]


def test_autospec_on_a_class_knows_the_object(shop):
    with mock.patch.object(dramatiq.Actor, "send", autospec=True):
        assert sends(lambda: shop.label.send()) == ["queue dramatiq label"]


def test_mocks_that_were_made_apart_and_put_together(shop, mocker):
    server = mock.MagicMock(name="server")
    server.__enter__.return_value = server
    mocker.patch("smtplib.SMTP", return_value=server)
    mocker.patch.object(shop, "label").send = mock.Mock(return_value="message")
    assert sends(by_smtp, smtplib.SMTP) == [SMTP]
    assert sends(lambda: shop.label.send()) == ["queue dramatiq label"]


def test_a_mock_over_a_mock_a_mocked_import_and_a_mock_with_only_a_spec(shop, monkeypatch):
    post = POST.format(url=shop.url)
    with find_leaks(mocks=True), mock.patch("requests.post"), mock.patch("requests.post"):
        assert sends(lambda: requests.post(shop.url)) == [post]
    with mock.patch.dict(sys.modules, httpx=mock.MagicMock()):
        assert sends(lambda: __import__("httpx").post(shop.url)) == [post]
    monkeypatch.setitem(shop.app.extensions, "mail", mock.Mock())
    assert sends(lambda: shop.app.extensions["mail"].send(None)) == ["smtp mail"]
    assert sends(lambda: mock.Mock(spec=requests.Session).post(shop.url)) == [post]


def test_an_async_client(shop):
    with mock.patch("httpx.AsyncClient"):
        assert sends(lambda: asyncio.run(by_async_client(shop))) == [f"http PUT {shop.url}"]


def test_a_mock_that_raises_counts_and_so_does_a_connection_that_it_refuses(shop):
    def attempt(work, *args):
        with pytest.raises(ConnectionError):
            work(*args)

    with mock.patch.object(shop.mail, "send", side_effect=ConnectionError):
        assert sends(attempt, shop.mail.send, None) == [MAIL]
    with mock.patch("smtplib.SMTP", side_effect=ConnectionError):
        assert sends(attempt, by_smtp, smtplib.SMTP) == [SMTP]


def test_a_spy_and_a_mock_below_a_real_client_count_once(shop, web, mocker):
    mocker.spy(requests, "post")
    assert sends(lambda: requests.post(shop.url)) == [POST.format(url=shop.url)]
    assert web.seen == ["POST"]
    mocker.patch("smtplib.SMTP")
    shop.app.extensions["mail"].suppress = False
    assert sends(lambda: shop.mail.send_message("Hi", ["a@b.example"], sender="c@b.example")) == [
        MAIL
    ]


def test_a_double_that_runs_its_task_counts_as_the_publish_and_the_body_has_no_leaks(shop, web):
    def body():
        requests.post(shop.url)

    for double in (body, mock.Mock(side_effect=body)):
        with mock.patch.object(shop.invoice, "delay", double), find_leaks() as without_mocks:
            assert sends(lambda: shop.invoice.delay()) == ["queue celery invoice"]
        assert [leak.kind for leak in without_mocks] == ["http"]
    held = AirlockCelery(broker="memory://", set_as_current=False).task(job, shared=False)
    with mock.patch.object(held, "delay", side_effect=body):
        assert sends(lambda: held.delay()) == []
    assert web.seen == ["POST"] * 3


def test_a_spy_on_a_task_counts_once(shop, mocker):
    mocker.spy(shop.label, "send")
    assert sends(lambda: shop.label.send()) == ["queue dramatiq label"]


def test_the_objects_that_flask_extensions_give_in_the_place_of_tasks(shop):
    class LazyActor:
        __module__ = "flask_dramatiq"

        def send(self):
            pass

    class JobFunctions:
        __module__ = "flask_rq2.functions"

        def queue(self):
            pass

    def queued():
        pass

    shop.label, functions = LazyActor(), JobFunctions()
    shop.label.fn, functions.wrapped = job, queued
    shop.queued, queued.queue = queued, functions.queue
    with mock.patch.object(shop, "label"), mock.patch.object(shop, "queued"):
        found = sends(lambda: (shop.label.send(), shop.queued.queue()))
    assert found == ["queue dramatiq job", "queue rq queued"]


def test_a_mock_that_is_the_target_of_a_thread_records_only_its_call(shop):
    with mock.patch("requests.post") as post:
        found = sends(lambda: threading.Thread(target=post, args=[shop.url]).start())
    assert (found, post.mock_calls) == ([POST.format(url=shop.url)], [mock.call(shop.url)])


def test_a_call_that_cannot_be_classified_adds_nothing_to_the_log(caplog):
    caplog.set_level(logging.DEBUG)
    with mock.patch("requests.request"):
        assert sends(lambda: requests.request(mock.ANY)) == []
    assert caplog.records == []


def test_one_mock_for_a_read_and_a_write_counts_as_neither(shop):
    both = mock.Mock()
    with mock.patch("requests.get", both), mock.patch("requests.post", both):
        assert sends(lambda: requests.get(shop.url)) == []


def test_an_argument_that_is_a_mock_records_nothing(shop):
    argument = mock.MagicMock()
    with mock.patch("requests.post"), mock.patch("subprocess.run"):
        found = sends(lambda: (requests.post(argument), subprocess.run([argument])))
    assert (found, argument.mock_calls) == (["http POST", "process sh"], [])


def test_the_watch_calls_no_mock_and_no_proxy_of_the_tests(shop, ran):
    shop.user, shop.current_app = LocalProxy(lambda: ran.append("loaded")), flask.current_app
    shop.app.mail = shop.mail
    with (
        mock.patch.object(shop, "user", mock.Mock()),
        mock.patch.object(shop, "current_app", mock.Mock()),
        mock.patch("subprocess.run"),
        mock.patch("os.path.exists") as exists,
        mock.patch("flask.current_app", mock.MagicMock()) as app,
    ):
        assert sends(lambda: (shop.user.is_admin(), subprocess.run("true 1"))) == ["process true"]
        assert sends(lambda: shop.current_app.mail.send(None)) == [MAIL]
    assert (ran, exists.mock_calls, app.mock_calls) == ([], [], [])


def test_a_function_in_the_place_of_a_sender(shop, monkeypatch, ran):
    def post(url, json=None):
        post.calls += 1
        return "answer"

    post.calls = 0
    monkeypatch.setattr(requests, "post", post)
    monkeypatch.setattr(shop.mail, "send", ran.append)
    monkeypatch.setattr(dramatiq.Actor, "send", lambda actor: ran.append(actor))
    assert sends(lambda: ran.append(requests.post(shop.url))) == [POST.format(url=shop.url)]
    assert sends(lambda: shop.mail.send("message")) == [MAIL]
    assert sends(lambda: shop.label.send()) == ["queue dramatiq label"]
    assert ran == ["answer", "message", shop.label]
    assert requests.post == post and requests.post.calls == 1 and inspect.isfunction(requests.post)
    assert inspect.signature(requests.post) == inspect.signature(post)
    assert copy.deepcopy({"send": requests.post}) == {"send": post}
    monkeypatch.undo()
    assert requests.post.__module__ == "requests.api"


@pytest.mark.parametrize("as_a_function", [False, True])
def test_a_class_in_the_place_of_a_client(as_a_function, monkeypatch, ran):
    class FakeSMTP(contextlib.AbstractContextManager):
        def __init__(self, host, port):
            pass

        def sendmail(self, sender, recipient, text):
            ran.append(text)

        starttls = login = quit = __exit__ = lambda *args: None

    monkeypatch.setattr("smtplib.SMTP", (lambda *a: FakeSMTP(*a)) if as_a_function else FakeSMTP)
    assert sends(lambda: by_smtp(smtplib.SMTP)) == [SMTP if as_a_function else "smtp smtplib"]
    assert ran == ["Hi"] and (as_a_function or smtplib.SMTP is FakeSMTP)


def test_objects_in_the_place_of_tasks_and_of_a_module(shop, monkeypatch):
    class FakeTask:
        def send(self):
            pass

        delay = send

    monkeypatch.setattr(shop, "invoice", FakeTask())
    monkeypatch.setattr(shop, "label", FakeTask())
    monkeypatch.setattr(shop, "requests", SimpleNamespace(post=str, get=str))
    found = sends(lambda: (shop.invoice.delay(), shop.label.send(), FakeTask().send()))
    assert found == ["queue celery invoice", "queue dramatiq label"]
    found = sends(lambda: (shop.requests.get(shop.url), shop.requests.post(shop.url)))
    assert found == [POST.format(url=shop.url)]


def test_a_mock_of_a_call_that_would_wait_is_no_leak(shop):
    tasks = AirlockCelery(broker="memory://", set_as_current=False)
    shop.invoice = tasks.task(job, name="invoice", shared=False)
    shop.queue = AirlockQueue(connection=mock.NonCallableMagicMock())
    with (
        mock.patch.object(shop.invoice, "delay"),
        mock.patch.object(shop, "queue"),
        mock.patch("requests.post"),
    ):
        assert sends(lambda: (shop.invoice.delay(), shop.queue.enqueue(job))) == []
        assert sends(enqueue, requests.post, shop.url) == []
        assert sends(allow_direct()(lambda: requests.post(shop.url))) == []
    with mock.patch("celery.app.task.Task.delay"):
        assert sends(lambda: shop.invoice.delay()) == []


def test_mocks_count_only_for_those_who_ask(caplog):
    app = flask.Flask("shop")
    app.config.update(TESTING=True, AIRLOCK_LEAKS="raise")
    Airlock(app)
    app.get("/")(lambda: str(subprocess.run(["true"])))
    with mock.patch("subprocess.run"), find_leaks(mocks=True) as asked, find_leaks() as not_asked:
        assert app.test_client().get("/").status_code == 200
    assert (len(asked), not_asked, caplog.records) == (1, [], [])


def test_only_the_mocks_that_may_hide_a_send_are_unknown(shop, monkeypatch):
    class Curious(LeakListener):
        counts_mocks = True
        met_unknown_mock = (names := set()).add

    with listening(Curious()), mock.patch.object(shop, "helper"), mock.patch("requests.get"):
        mock.Mock(name="in_the_test")()
        with scope(), mock.patch("os.getlogin"):
            shop.helper(), os.getlogin(), requests.get(shop.url).json(), mock.Mock(name="sdk").pay()
        monkeypatch.setattr(sys.modules[__name__], "job", lambda: None)
        monkeypatch.setattr(shop, "url", "elsewhere")
        assert unwatched_doubles() == [f"{__name__}.job"]
        monkeypatch.undo()
    assert (Curious.names, unwatched_doubles()) == ({"SimpleNamespace.helper", "sdk"}, [])


def test_the_watch_leaves_the_mock_library_as_it_found_it():
    def methods():
        return mock.CallableMixin.__call__, mock._patch.__enter__, pytest.MonkeyPatch.setattr

    before = methods()
    with find_leaks():
        assert methods() == before
    with find_leaks(mocks=True):
        assert all(a is not b for a, b in zip(methods(), before, strict=True))
    assert methods() == before
