"""What arrives is what the plain library sends, as the message was at the call."""

import base64
import random
import re
import smtplib
from datetime import UTC, datetime, tzinfo
from email.mime.image import MIMEImage
from unittest import mock

import flask
import flask_mail
import flask_mailman
import pytest
from cryptography.fernet import Fernet
from flask_babel.speaklater import LazyString
from flask_mailman.backends import base, smtp

from tests.flask_ext.mail.shop import ADA, BOB, EVE, SENDER, only_flask_mail, only_mailman

PDF = ("Rechnung März.pdf", random.Random(1).randbytes(3000), "application/pdf")
MESSAGES = {
    "text": {"body": "One\n.\n..two\r\nFrom here on, ünïcödé ✓\n"},
    "long lines": {"body": "word " * 150},
    "html": {"html": "<p>Grüße</p>"},
    "attachments": {"html": "<p>Hi</p>", "files": [PDF, ("a.csv", "a,b\n1,2\n", "text/csv")]},
    "cc and bcc": {"cc": [BOB], "bcc": [EVE]},
    "addresses": {"to": ["Zoë Müller <zoe@bücher.example>", "李雷 <li@example.com>"]},
}


class Zone(tzinfo):
    def utcoffset(self, moment):
        return None


def without_what_varies(received):
    content = re.sub(rb"={15}\d{19}==", b"BOUNDARY", received.content)
    content, count = re.subn(rb"(?m)^(Date|Message-ID):(.|\r\n )*\n", b"", content)
    assert count == 2
    return received._replace(content=content)


@pytest.mark.parametrize("kind", MESSAGES)
def test_the_bytes_and_the_envelope_are_those_of_the_plain_library(shop, server, kind):
    plain_app = flask.Flask("plain")
    plain_app.config.update(shop.app.config)
    shop.post_mail("Your order № 7", **MESSAGES[kind])
    shop.deliver()
    shop.mail = shop.plain_class(plain_app)
    with plain_app.app_context():
        shop.send(shop.message("Your order № 7", **MESSAGES[kind]))
    ours, plain = map(without_what_varies, server.accepted)
    assert ours == plain and EVE.encode() not in ours.content


@only_flask_mail
def test_the_envelope_sender_and_the_smtp_options_are_kept(shop, server):
    def view():
        with shop.mail.connect() as connection:
            message = shop.message("Receipt", mail_options=["BODY=8BITMIME"])
            connection.send(message, envelope_from="bounces@example.com")

    shop.post(view)
    shop.deliver()
    (received,) = server.accepted
    assert (received.sender, received.options) == ("bounces@example.com", ["BODY=8BITMIME"])


@pytest.mark.parametrize("outbox", [False, True])
def test_a_message_is_rendered_at_the_call(new_shop, server, outbox):
    shop = new_shop(outbox=outbox)

    def view():
        message = shop.message(LazyString(lambda: flask.request.method), cc=[BOB])
        shop.send(message)
        message.subject, message.body = "Changed", "Changed"
        message.cc.append(EVE)

    shop.post(view)
    if outbox:
        shop.deliver()
    (received,) = server.accepted
    assert (received.message["Subject"], received.recipients) == ("POST", [ADA, BOB])


def test_a_bad_header_raises_at_the_call(shop):
    def view():
        with pytest.raises(shop.bad_header_error):
            shop.send(shop.message(f"Receipt\nBcc: {EVE}"))

    shop.post(view)
    assert shop.rows() == []


@only_flask_mail
@pytest.mark.slow
@pytest.mark.thorough
def test_a_mail_of_25_mb_arrives_and_is_stored_once(shop, server):
    data = random.Random(1).randbytes(25_000_000)
    shop.post_mail(files=[("film.bin", data, "application/octet-stream")])
    assert len(shop.rows()[0].payload) < 2 * len(data)
    with shop.recording() as sent:
        assert shop.deliver() == (0, 0)
    assert base64.encodebytes(data).replace(b"\n", b"\r\n") in server.accepted[0].content
    assert sent[0].attachments[0].data == data


@only_flask_mail
def test_the_signal_comes_when_the_mail_is_really_sent(shop, server):
    server.answers = ["451 Try again"]
    with shop.recording() as sent:
        shop.post_mail(files=[PDF], html="<p>Hi</p>", bcc=[("Eve", EVE)])
        shop.deliver()
        assert sent == []
        shop.deliver()
    (message,) = sent
    assert (message.subject, message.html, message.bcc) == ("Receipt", "<p>Hi</p>", [("Eve", EVE)])
    assert message.msgId == server.accepted[0].message["Message-ID"].strip()
    assert [(each.filename, each.data, each.content_type) for each in message.attachments] == [PDF]


@only_flask_mail
def test_a_receiver_that_fails_does_not_send_the_mail_again(shop, server, caplog):
    shop.post_mail()
    with flask_mail.email_dispatched.connected_to(lambda *args, **kwargs: 1 / 0):
        assert shop.deliver() == (0, 0)
    assert len(server.accepted) == 1 and "ZeroDivisionError" in caplog.text


def test_an_existing_test_finds_the_message_with_its_attributes(new_shop, server):
    shop, originals = new_shop(TESTING=True), []

    def view():
        message = shop.message("Receipt", **MESSAGES["attachments"], bcc=[EVE])
        message.campaign = {"id": 7, b"": datetime(2030, 1, 1, tzinfo=UTC)}
        message.not_plain = [datetime(2030, 1, 1, tzinfo=Zone()), object()]
        shop.send(message)
        originals.append(message)

    with shop.recording() as sent:
        shop.post(view)
    (message,), (original,) = sent, originals
    assert type(message) is type(original) and server.offered == shop.rows() == []
    for name in vars(original).keys() - {"connection", "not_plain", "attachments"}:
        assert getattr(message, name) == getattr(original, name)
    ours, theirs = ([getattr(a, "__dict__", a) for a in m.attachments] for m in (message, original))
    assert ours == theirs


def test_an_existing_test_that_mocks_smtplib_sees_the_send(new_shop):
    shop = new_shop()
    shop.app.testing = True
    with mock.patch("smtplib.SMTP") as host_class:
        shop.post_mail()
    sender, recipients, content = host_class.return_value.sendmail.call_args.args[:3]
    assert (sender, recipients) == (SENDER, [ADA]) and b"Subject: Receipt" in content


@only_flask_mail
@pytest.mark.parametrize("target", ["Mail.send", "Mail.connect", "Connection.send"])
def test_an_existing_test_that_mocks_flask_mail_keeps_the_mail_from_going(shop, server, target):
    with mock.patch(f"flask_mail.{target}") as mocked:
        shop.post_mail()
    assert mocked.call_count == 1 and shop.rows() == server.offered == []


@only_flask_mail
def test_an_apps_own_way_of_connecting_is_used(new_shop, server, monkeypatch):
    shop = new_shop(port=server.port, MAIL_USE_TLS=True)  # Which this server does not offer.
    connect = lambda self: smtplib.SMTP(self.mail.server, self.mail.port)  # noqa: E731
    monkeypatch.setattr(flask_mail.Connection, "configure_host", connect)
    shop.post_mail()
    assert shop.deliver() == (0, 0) and server.subjects() == ["Receipt"]


@only_mailman
def test_a_subclass_of_the_smtp_back_end_has_its_say(new_shop, server):
    class Staging(smtp.EmailBackend):
        def send_messages(self, messages):
            for message in messages:
                message.to, message.subject = [BOB], f"[staging] {message.subject}"
            return super().send_messages(messages)

    shop = new_shop(MAIL_BACKEND=Staging)
    shop.post_mail()
    assert server.offered == [] and shop.deliver() == (0, 0)
    assert (server.subjects(), server.accepted[0].recipients) == (["[staging] Receipt"], [BOB])


@only_mailman
@pytest.mark.parametrize("prefix", ["", "[staging] "])
def test_another_back_end_gets_the_same_message_at_each_attempt(new_shop, prefix):
    offered = []

    class WebService(base.BaseEmailBackend):
        def send_messages(self, messages):
            (message,) = messages
            message.subject = prefix + message.subject
            offered.append(message.message())
            if len(offered) == 1:
                raise ConnectionError
            return len(offered) - 2  # The second attempt reports that nothing was sent.

    class Newsletter(flask_mailman.EmailMessage):
        content_subtype = "html"

    shop, image = new_shop(MAIL_BACKEND=WebService), MIMEImage(b"GIF89a", "gif")
    shop.post(lambda: shop.send(Newsletter("News", "<p>Hi</p>", to=[ADA], attachments=[image])))
    assert offered == [] and [shop.deliver() for _ in range(3)] == [(1, 0), (1, 0), (0, 0)]
    assert len({(each["Message-ID"], each["Date"]) for each in offered}) == 1
    parts = [(p.get_content_type(), p.get_payload(decode=True)) for p in offered[-1].get_payload()]
    assert parts == [("text/html", b"<p>Hi</p>"), ("image/gif", b"GIF89a")]
    assert offered[-1]["Subject"] == f"{prefix}News"


@only_mailman
def test_the_file_back_end_writes_the_mail(new_shop, tmp_path):
    shop = new_shop(MAIL_BACKEND="file", MAIL_FILE_PATH=tmp_path / "mail")
    shop.post_mail(body="Grüße")
    assert shop.deliver() == (0, 0)
    (file,) = (tmp_path / "mail").iterdir()
    assert "Grüße" in file.read_text()


def test_an_encrypted_row_shows_nothing_of_the_mail(new_shop, server):
    shop = new_shop(AIRLOCK_OUTBOX_KEYS=[Fernet.generate_key()])
    shop.post_mail("Reset")
    assert not any(word in str(shop.rows()) for word in ("Reset", ADA))
    assert shop.deliver() == (0, 0) and server.subjects() == ["Reset"]
