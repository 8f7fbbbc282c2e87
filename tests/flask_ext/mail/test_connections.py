"""A relay reuses its connections, keeps to their number, and spares a server that refuses it."""

import json
import os
import smtplib
import sys
import time
from contextlib import ExitStack
from unittest import mock

import flask
import flask_mail
import gevent
import pytest
from flask_mailman.backends.smtp import EmailBackend

import airlock_green
from airlock_green.outbox._relay import resources
from flask_ext._mail import pool, smtp
from tests.flask_ext.mail.shop import BOB, MailmanShop, MailShop, only_flask_mail
from tests.outbox.helpers import relaying, until
from tests.support.mail_server import STEPS, MailServer
from tests.support.marks import thorough
from tests.support.servers import HOST, Process, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Session.login_data")]
LOGIN = {"MAIL_USE_TLS": True, "MAIL_USERNAME": "shop", "MAIL_PASSWORD": "s3cr3t"}


@pytest.fixture(params=[MailShop, thorough(MailmanShop)], ids=["Flask-Mail", "Flask-Mailman"])
def shop_class(request):
    """Both libraries share the code that is tested here."""
    return request.param


@pytest.fixture
def server():
    with MailServer(login=("shop", "s3cr3t")) as server:
        yield server


@pytest.fixture
def shop(new_shop):
    return new_shop(**LOGIN)


@pytest.fixture
def clock(monkeypatch):
    """The time by which a relay paces its tries. It moves only when the test sets `now`."""
    clock = type("Clock", (), {"now": 1000.0})()
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr(pool, "time", clock)
    return clock


def mail_and_wait(shop, server):
    count = len(server.accepted)
    shop.post_mail()
    until(lambda: len(server.accepted) > count and not shop.rows())


@pytest.mark.parametrize(("most", "logins"), [(None, 1), (2, 3), ("3", 2), (0, 1), ("None", 1)])
def test_a_connection_takes_up_to_max_emails(new_shop, server, most, logins):
    shop = new_shop(**LOGIN, MAIL_MAX_EMAILS=most)
    shop.post_mails(5)
    assert shop.deliver() == (0, 0) and len(server.accepted) == 5
    assert (server.logins, server.quits, server.open) == (logins, logins, set())


@only_flask_mail
def test_by_default_that_is_a_hundred(shop, server):
    shop.post_mails(100)
    shop.deliver()
    shop.post_mails(101)
    assert shop.deliver() == (0, 0) and server.logins == 1 + 2


def test_only_a_relay_keeps_a_connection(new_shop, server):
    new_shop(**LOGIN, outbox=False).post_mails(2)
    assert (len(server.accepted), server.logins, server.open) == (2, 2, set())


def test_a_refused_mail_costs_no_login(shop, server):
    server.refuse, server.answers = {BOB: "550 No such user"}, ["554 Spam", "451 Later"]
    shop.post_mail(to=[BOB])
    shop.post_mails(3)
    assert shop.deliver() == (1, 2) and (len(server.accepted), server.logins) == (1, 1)


@only_flask_mail
def test_an_idle_connection_is_closed(shop, server, clock, monkeypatch):
    monkeypatch.setattr(resources, "_LOOK_EVERY", 0.01)
    with shop.app.app_context(), relaying(shop.outbox):
        mail_and_wait(shop, server)
        gevent.sleep(0.05)
        assert len(server.open) == 1
        clock.now += 5
        until(lambda: server.quits == 1 and not server.open)


@pytest.mark.parametrize("farewell", [b"", b"421 4.4.2 Idle for too long\r\n"])
def test_a_connection_that_the_server_has_closed_is_no_failure(
    shop, server, clock, caplog, farewell
):
    with shop.app.app_context(), relaying(shop.outbox, backoff=600):
        mail_and_wait(shop, server)
        server.hang_up_on_all(farewell)
        mail_and_wait(shop, server)
    assert server.logins == len(server.offered) == 2 and "failed" not in caplog.text


@only_flask_mail
@pytest.mark.parametrize(
    ("step", "fault"),
    [
        *((step, fault) for step in ("MAIL", "RCPT", "DATA") for fault in ("hang up", "421 Bye")),
        ("MAIL", "451 Too many messages in this session"),
        ("RCPT", "552 Too many recipients in this session"),
        ("MAIL", "530 The session has expired"),
    ],
)
def test_nor_is_one_that_ends_before_the_next_message(shop, server, step, fault):
    server.faults = {step: [None, fault]}
    shop.post_mails(3)
    assert shop.deliver() == (0, 0) and (len(server.offered), server.logins) == (3, 2)


@pytest.mark.parametrize("fault", ["hang up", "stall", "421 Closing"])
@pytest.mark.parametrize("step", STEPS[:-1])
def test_a_fault_before_the_message_uses_up_no_attempt(shop, server, monkeypatch, step, fault):
    server.faults = {step: [fault]}
    shop.post_mail()
    with monkeypatch.context() as patch:
        patch.setattr(smtp, "TIMEOUT", 0.2 if fault == "stall" else 30)
        assert shop.deliver() == (1, 0) and shop.rows()[0].attempts == 0
    server.faults = {}
    assert shop.deliver() == (0, 0) and len(server.offered) == 1


@pytest.mark.parametrize("fault", ["hang up", "stall", "nonsense"])
def test_an_unanswered_message_is_sent_three_times_at_most(new_shop, server, fault):
    shop = new_shop(**LOGIN, MAIL_TIMEOUT=1 if fault == "stall" else None)
    server.faults = {"message": [None] + [fault] * 5}
    shop.post_mails(2)  # The second meets the fault on a connection that has been used.
    while shop.deliver() == (1, 0):
        assert shop.rows()[0].attempts == len(server.offered) - 1
    (letter,) = shop.dead_letters()
    assert len(server.offered) == 1 + 3 and "may have been delivered" in letter.error


@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, (30, 600)), ({"MAIL_TIMEOUT": 45}, (45, 45)), ({"outbox": False}, (30, 30))],
)
def test_only_a_relay_waits_long_and_only_for_the_answer_to_a_message(
    new_shop, monkeypatch, options, expected
):
    waits, getreply = [], smtplib.SMTP.getreply

    def noting(self):
        waits.append((self.sock.gettimeout(), (reply := getreply(self))[0]))
        return reply

    monkeypatch.setattr(smtplib.SMTP, "getreply", noting)
    shop = new_shop(**LOGIN, **options)
    shop.post_mails(2)
    if shop.outbox is not None:
        shop.deliver()
    after_data = [n for n in range(len(waits)) if waits[n - 1][1] == 354]
    assert [waits[n][0] for n in after_data] == [expected[1]] * 2
    others = {wait for n, (wait, code) in enumerate(waits) if n not in after_data and code != 221}
    assert others == {expected[0]}


@pytest.mark.parametrize(
    "faults",
    [
        {"greeting": "554 No service"},
        {"greeting": "hang up"},
        {"AUTH": "535 5.7.8 Wrong password"},
        {"MAIL": "530 5.7.0 Log in first"},
        {"message": "550 5.4.5 Daily quota used up"},
    ],
    ids=str,
)
def test_a_server_that_refuses_is_asked_once_in_each_run(shop, server, clock, caplog, faults):
    server.faults = {step: [fault] * 100 for step, fault in faults.items()}
    shop.post_mails(20)
    assert [(shop.deliver(), server.connections) for _ in "12"] == [((20, 0), 1), ((20, 0), 2)]
    assert len({row.error.partition(" [")[0] for row in shop.rows()}) == 1
    assert caplog.text.count("runs again") == 2 and "Traceback" not in caplog.text
    server.faults = {}
    assert shop.deliver() == (0, 0) and len(server.accepted) == 20


@only_flask_mail
def test_the_probes_slow_down_to_one_a_minute_and_start_afresh(shop, server, clock):
    def logins_after(seconds):
        """Let the time pass, and let a new mail try."""
        before, clock.now = server.logins, clock.now + seconds
        shop.post_mail()
        until(lambda: all(row.error for row in shop.rows()))
        with shop.db.engine.begin() as connection:
            connection.execute(shop.outbox.table.delete())
        return server.logins - before

    server.login = ("shop", "another")
    with shop.app.app_context(), relaying(shop.outbox, backoff=600):
        assert logins_after(0) == 1
        for pause in (1, 2, 4, 8, 16, 32, 60, 60):
            assert (logins_after(pause - 0.5), logins_after(0.5)) == (0, 1)
        server.login = ("shop", "s3cr3t")
        assert logins_after(60) == len(server.accepted) == 1
        server.login = ("shop", "another")
        server.hang_up_on_all()
        assert [logins_after(each) for each in (0, 0.5, 0.5)] == [1, 0, 1]


@only_flask_mail
def test_the_mail_that_has_probed_is_the_first_to_come_back(shop, server, clock):
    server.stop()
    shop.post_mails(3)
    shop.deliver()
    probe, *others = sorted(row.due_at - time.time() for row in shop.rows())
    assert probe <= 1 and min(others) > 200


@only_flask_mail
@pytest.mark.parametrize("interrupt", [gevent.GreenletExit, gevent.Timeout, RuntimeError])
@pytest.mark.parametrize("step", ["login", "rcpt", "quit"])
def test_an_interruption_loses_neither_the_mail_nor_the_connections_place(
    new_shop, server, step, interrupt
):
    shop = new_shop(**LOGIN, AIRLOCK_MAIL_CONNECTIONS=1, MAIL_MAX_EMAILS=1)
    shop.post_mails(2)
    plain = getattr(smtplib.SMTP, step)
    errors = [interrupt()]

    def interrupted_once(*args):
        if errors:
            raise errors.pop()
        return plain(*args)

    with mock.patch.object(smtplib.SMTP, step, interrupted_once):
        shop.deliver()
    assert errors == [] and shop.deliver() == (0, 0)
    assert sorted(server.subjects()) == ["News 0", "News 1"]
    wait_until(lambda: not server.open, "the end of the connections")


def test_two_accounts_share_the_limit_and_no_connection(new_shop, server):
    one = new_shop(**LOGIN, AIRLOCK_MAIL_CONNECTIONS=1)
    other = new_shop(**{**LOGIN, "MAIL_PASSWORD": "wrong"}, name="blog", AIRLOCK_MAIL_CONNECTIONS=1)
    for shop in (one, other, one):
        shop.post_mail(shop.app.name)
    assert one.deliver() == (1, 0) and server.subjects() == ["shop", "shop"]
    assert server.most_open == 1


def test_an_app_that_connects_by_tenant_gets_a_connection_for_each_mail(new_shop, monkeypatch):
    class ByTenant(EmailBackend):
        def open(self):
            self.port = flask.g.port
            return super().open()

    def view(port):
        flask.g.port = port
        shop.send(shop.message(str(port)))

    connect = lambda self: smtplib.SMTP(HOST, flask.g.port)  # noqa: E731
    monkeypatch.setattr(flask_mail.Connection, "configure_host", connect)
    shop = new_shop(AIRLOCK_CARRY=["port"], MAIL_BACKEND=ByTenant)
    with MailServer() as one, MailServer() as other:
        for each in (one, other):
            shop.post(lambda each=each: view(each.port))
        assert shop.deliver() == (0, 0)
    assert (one.subjects(), other.subjects()) == ([str(one.port)], [str(other.port)])


@only_flask_mail
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_no_connection_crosses_a_fork(new_shop, server, clock):
    shop = new_shop(**LOGIN, AIRLOCK_MAIL_CONNECTIONS=1)
    with shop.app.app_context(), relaying(shop.outbox):
        mail_and_wait(shop, server)
        child = os.fork()
        if not child:
            try:  # Here the parent's connection would be in the way, or be closed as idle.
                clock.now += 10
                with shop.app.app_context(), airlock_green.scope():
                    shop.send(shop.message("child"))
                gevent.sleep(1.2)
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        mail_and_wait(shop, server)
        assert server.subjects() == ["Receipt", "child", "Receipt"] and server.logins == 2


@pytest.fixture(params=["gevent", thorough("threads")])
def start_relay(request, shop_class, shop, server):
    def start_relay(**config):
        url = shop.app.config["SQLALCHEMY_DATABASE_URI"]
        options = {"port": server.port, "url": url, "AIRLOCK_RELAY": True, **LOGIN, **config}
        module = "tests.flask_ext.mail.relay_process"
        arguments = [request.param, shop_class.__name__, json.dumps(options)]
        return stack.enter_context(Process([sys.executable, "-m", module, *arguments]))

    with ExitStack() as stack:
        yield start_relay


def test_bulk_mail_gets_half_the_connections_and_gives_way(shop, server, start_relay):
    shop.post_mails(30, bulk=True)
    server.gate.clear()
    relay = start_relay(AIRLOCK_MAIL_CONNECTIONS=4)
    relay.wait_until(lambda: server.busy == 2, "two bulk mails")
    shop.post_mails(10, "Reset")
    relay.wait_until(lambda: server.busy == 4, "two plain mails")
    subjects = [each.message["Subject"].split()[0] for each in server.offered]
    assert subjects == ["News", "News", "Reset", "Reset"]
    server.gate.set()
    relay.wait_until(lambda: not shop.rows(), "all mails")
    assert relay.stop() == 0 and "WARNING" not in relay.log
    wait_until(lambda: not server.open, "the end of the connections")
    assert (len(server.offered), server.most_open, server.quits) == (40, 4, server.logins)


@only_flask_mail
@pytest.mark.parametrize("start_relay", ["patched threads"], indirect=True)
def test_gevents_sockets_stay_in_their_threads(shop, server, start_relay):
    shop.post_mails(20)
    relay = start_relay(AIRLOCK_MAIL_CONNECTIONS=3)
    relay.wait_until(lambda: not shop.rows(), "all mails")
    assert len(server.offered) == server.logins == 20 and "failed" not in relay.log


@only_flask_mail
@pytest.mark.thorough
def test_a_relay_may_have_more_than_ten(shop, server, start_relay):
    shop.post_mails(30)
    server.gate.clear()
    relay = start_relay(AIRLOCK_MAIL_CONNECTIONS="12")
    relay.wait_until(lambda: server.busy == 12, "twelve mails")
    server.gate.set()
    relay.wait_until(lambda: not shop.rows(), "all mails")
    assert server.most_open == 12


@only_flask_mail
@pytest.mark.parametrize("limit", ["max_connections", thorough("max_logins")])
def test_all_mail_goes_over_the_connections_that_the_server_allows(
    shop, server, start_relay, limit
):
    setattr(server, limit, 3)
    server.delay = 0.02
    shop.post_mails(60)
    relay = start_relay()
    relay.wait_until(lambda: not shop.rows(), "all mails")
    assert len(server.offered) == 60 and server.connections <= 20 and "failed" not in relay.log


@only_flask_mail
def test_a_wrong_password_is_tried_by_one_mail_at_a_time(shop, server, start_relay):
    shop.post_mails(60)
    started, relay = time.monotonic(), start_relay(MAIL_PASSWORD="wrong")
    relay.wait_until(lambda: all(row.error for row in shop.rows()), "a try of each mail")
    logins = server.logins
    assert 2 ** (logins - 1) - 1 <= time.monotonic() - started  # The pauses are 1, 2, 4, ... s.
