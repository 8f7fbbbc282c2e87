"""Mail servers that refuse, greylist, stall and hang up."""

import base64
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import airlock_green
from flask_ext._mail import smtp
from tests.flask_ext.mail.shop import ADA, BOB, EVE, SENDER, only_flask_mail
from tests.support.mail_server import MailServer
from tests.support.servers import HOST, wait_until


def recipients(server):
    return [each.recipients for each in server.accepted]


@pytest.mark.filterwarnings("ignore:Session.login_data")
@pytest.mark.slow
def test_starttls_and_a_login_whose_password_is_not_stored(new_shop):
    with MailServer(login=("shop", "an old password")) as server:
        shop = new_shop(
            server.port, MAIL_USE_TLS=True, MAIL_USERNAME="shop", MAIL_PASSWORD="s3cr3t"
        )
        shop.post_mail()
        assert shop.deliver() == (1, 0)
        (row,) = shop.rows()
        assert "535" in row.error
        assert "s3cr3t" not in str(tuple(row)) and "czNjcjN0" not in str(tuple(row))
        server.login = ("shop", "s3cr3t")
        assert shop.deliver() == (0, 0) and server.subjects() == ["Receipt"]


def test_a_greylisted_mail_is_the_same_at_each_attempt(shop, server):
    server.answers = ["451 Greylisted"] * 2
    shop.post_mail(html="<p>Hi</p>")
    assert [shop.deliver() for _ in range(3)] == [(1, 0), (1, 0), (0, 0)]
    assert server.offered == server.accepted * 3


@only_flask_mail
def test_a_server_that_is_down_uses_up_no_attempts(shop, server):
    server.stop()
    shop.post_mail()
    assert {shop.deliver() for _ in range(12)} == {(1, 0)}
    server.start()
    assert shop.deliver() == (0, 0) and server.subjects() == ["Receipt"]


@pytest.mark.parametrize(
    ("refuse", "answers", "is_dead"),
    [
        ({ADA: "550 No such user", BOB: "553 Nor this one"}, [], True),
        ({}, ["554 Looks like spam"], True),
        ({SENDER: "552 Too large"}, [], True),
        ({SENDER: "530 Log in first"}, [], False),
        ({ADA: "550 No such user", BOB: "450 Later"}, [], False),
        ({ADA: "421 Closing", BOB: "421 Closing"}, [], False),
    ],
)
def test_only_a_final_refusal_of_this_mail_makes_a_dead_letter(
    shop, server, refuse, answers, is_dead
):
    answer = [*refuse.values(), *answers][0]
    server.refuse, server.answers = refuse, [*answers]
    shop.post_mail(to=[ADA, BOB], cc=[ADA])
    assert shop.deliver() == ((0, 1) if is_dead else (1, 0))
    assert answer in shop.rows()[0].error and server.accepted == []


def test_only_the_recipients_that_were_put_off_are_tried_again(shop, server, caplog):
    server.refuse = {BOB: "450 Mailbox busy", EVE: "550 No such user"}
    shop.post_mail(to=[ADA, BOB], bcc=[EVE])
    assert shop.deliver() == shop.deliver() == (1, 1)
    server.refuse = {}
    assert shop.deliver() == (0, 1) and recipients(server) == [[ADA], [BOB]]
    assert server.accepted[0].content == server.accepted[1].content
    (report,) = [each for each in caplog.records if EVE in each.getMessage()]
    assert report.levelname == "ERROR" and "550 No such user" in report.getMessage()


def test_recipients_that_cannot_be_tried_again_are_reported(shop, server, caplog):
    server.refuse = {BOB: "450 Mailbox busy"}
    with shop.app.app_context(), airlock_green.scope():
        shop.send(shop.message("Receipt", to=[ADA, BOB]))
    assert recipients(server) == [[ADA]] and f"{BOB} (450 Mailbox busy)" in caplog.text


@pytest.mark.parametrize("on_quit", ["hang up", "stall", "500 Broken"])
def test_an_error_after_the_mail_was_accepted_is_no_failure(shop, server, monkeypatch, on_quit):
    monkeypatch.setattr(smtp, "_TIMEOUT_FOR_QUIT", 0.05)
    server.on_quit = on_quit
    shop.post_mail()
    assert shop.deliver() == (0, 0) and server.subjects() == ["Receipt"]


def test_a_mail_that_waits_for_a_retry_holds_up_no_other(shop, server):
    server.refuse = {BOB: "450 Mailbox busy"}
    shop.post(lambda: [shop.send(shop.message("Receipt", to=[to])) for to in (BOB, ADA)] and None)
    assert shop.deliver() == (1, 0) and recipients(server) == [[ADA]]


@pytest.mark.parametrize("when", ["greeting", "message"])
@pytest.mark.slow
def test_a_server_that_stalls_fails_the_attempt_without_gevent(new_shop, server, monkeypatch, when):
    monkeypatch.setattr(smtp, "TIMEOUT", 0.1)
    server.delay = 3600
    with socket.create_server((HOST, 0)) as silent:
        shop = new_shop(silent.getsockname()[1] if when == "greeting" else server.port)
        shop.post_mail()
        assert shop.deliver() == (1, 0) and "timed out" in shop.rows()[0].error


@only_flask_mail
def test_a_large_mail_may_take_longer_than_the_timeout_while_it_moves(shop, server, monkeypatch):
    sizes, sendall = [], socket.socket.sendall

    def measure(self, data):
        sizes.append(len(data))
        sendall(self, data)

    shop.post_mail(files=[("a.bin", bytes(1_000_000), "application/octet-stream")])
    monkeypatch.setattr(socket.socket, "sendall", measure)
    assert shop.deliver() == (0, 0) and max(sizes) == 64 * 1024
    assert base64.encodebytes(bytes(57)).strip() in server.accepted[0].content


def test_a_process_opens_at_most_ten_connections(new_shop, server, monkeypatch):
    shop, transfer = new_shop(outbox=False), smtp.transfer
    connected, may_go_on = [], threading.Event()

    def wait_and_transfer(host, mail):
        connected.append(host)
        may_go_on.wait(60)
        return transfer(host, mail)

    def send(number):
        with shop.airlock.unit(shop.app):
            shop.send(shop.message(str(number)))

    monkeypatch.setattr(smtp, "transfer", wait_and_transfer)
    server.delay = 0.05
    with ThreadPoolExecutor(15) as threads:
        results = threads.map(send, range(15))
        wait_until(lambda: len(connected) >= 10, "ten connections")
        may_go_on.set()
        list(results)
    assert len(server.accepted) == 15 and 1 < server.most_busy <= 10
