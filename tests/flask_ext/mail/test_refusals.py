"""What a refusal leads to, and what its dead letter and its line in the log say."""

import enum
import time

import pytest
from cryptography.fernet import Fernet
from flask_babel.speaklater import LazyString
from flask_mailman.backends.base import BaseEmailBackend
from flask_mailman.backends.smtp import EmailBackend
from markupsafe import Markup

from airlock_green.outbox import GiveUp, RetryAfter
from tests.flask_ext.mail.shop import ADA, BOB, EVE, only_flask_mail, only_mailman


def recipients(server):
    return [each.recipients for each in server.accepted]


def with_back_end(new_shop, send):
    class WebService(BaseEmailBackend):
        def send_messages(self, messages):
            return len([send(each) for each in messages])

    return new_shop(MAIL_BACKEND=WebService)


def test_a_refused_recipient_is_a_dead_letter_that_can_be_retried(shop, server):
    server.refuse = {ADA: "554 5.7.1 Relay access denied"}
    shop.post_mail(bcc=[EVE])
    assert shop.deliver() == (0, 1)
    (letter,) = shop.dead_letters()
    assert letter.error.endswith(f"Relay access denied) (a mail from the view checkout to {ADA})")
    server.refuse = {}
    shop.retry()
    assert shop.deliver() == (0, 0) and recipients(server) == [[EVE], [ADA]]
    assert server.accepted[0].content == server.accepted[1].content


def test_too_many_recipients_are_mailed_in_further_goes(shop, server, caplog):
    server.max_recipients, everyone = 3, [f"reader{n}@example.com" for n in range(8)]
    shop.post_mail(to=everyone)
    assert shop.deliver() == (0, 0) and caplog.messages == []
    assert sorted(to for each in recipients(server) for to in each) == everyone
    assert len(server.accepted) == 3


def test_a_552_to_the_only_recipient_is_final(shop, server):
    server.refuse = {BOB: "552 5.2.2 Mailbox full"}
    shop.post_mail(to=[ADA, BOB])
    assert shop.deliver() == (0, 1) and recipients(server) == [[ADA]]


@only_flask_mail
@pytest.mark.parametrize("step", ["MAIL", "RCPT", "DATA", "message"])
@pytest.mark.parametrize(
    "answer", ["530 Log in", "534 No", "535 No", "538 No", "550 5.4.5 Quota", "552 5.4.5 Quota"]
)
def test_a_refusal_of_the_account_is_retried_at_any_step(shop, server, step, answer):
    server.faults = {step: [answer]}
    shop.post_mail()
    assert shop.deliver() == (1, 0) and shop.rows()[0].attempts == 0
    assert shop.deliver() == (0, 0) and server.subjects() == ["Receipt"]


@only_flask_mail
def test_also_for_only_some_recipients(shop, server):
    server.refuse = {BOB: "530 5.7.0 Log in to mail other domains", EVE: "550 15.4.55 Unknown"}
    shop.post_mail(to=[ADA, EVE])
    shop.deliver()
    shop.post_mail(to=[ADA, BOB])
    assert shop.deliver() == (1, 1) and recipients(server) == [[ADA], [ADA]]


def make_dead_letters(shop, server):
    """One for a refused recipient, one for a refused text, and one that was never tried."""
    server.refuse = {BOB: f"550 <{BOB.upper()}>: No such user"}
    server.answers = [f"554 Spam for {ADA}"]
    shop.post_mail(to=[BOB])
    shop.post_mail()
    shop.post_mails(1, not_after=0.001)
    time.sleep(0.01)
    assert shop.deliver() == (0, 3)
    return [each.error for each in shop.dead_letters()]


def test_a_dead_letter_names_its_view_and_recipients_in_one_line(shop, server, caplog):
    endings = sorted(each.rpartition("(")[2] for each in make_dead_letters(shop, server))
    assert endings == [f"a mail from the view checkout to {to})" for to in (ADA, ADA, BOB)]
    assert len(caplog.text.splitlines()) == 3


def test_an_encrypted_outbox_names_no_recipient(new_shop, server, caplog):
    shop = new_shop(AIRLOCK_OUTBOX_KEYS=[Fernet.generate_key()])
    errors = make_dead_letters(shop, server)
    assert all(each.endswith("(a mail from the view checkout)") for each in errors)
    assert "No such user" in str(errors) and "@" not in str(errors) + caplog.text


@only_flask_mail
def test_a_long_answer_leaves_room_for_the_recipients(shop, server):
    server.answers = ["554-" + "\r\n554-".join(["Spam " * 100] * 9) + "\r\n554 Spam"]
    shop.post_mail()
    shop.deliver()
    assert shop.dead_letters()[0].error.endswith(f"to {ADA})")


@only_mailman
def test_a_back_end_can_ask_for_later_and_give_up(new_shop, caplog):
    outcomes = [RetryAfter(5000), GiveUp("No such address")]

    def send(message):
        raise outcomes.pop(0)

    shop = with_back_end(new_shop, send)
    shop.post_mail()
    assert shop.deliver() == (1, 0) and caplog.messages == []
    assert shop.rows()[0].due_at > time.time() + 4000
    assert shop.deliver() == (0, 1)
    assert shop.dead_letters()[0].error.startswith("GiveUp: No such address (a mail from")


@only_mailman
def test_so_can_a_subclass_of_the_smtp_back_end(new_shop):
    class Suspended(EmailBackend):
        def open(self):
            raise GiveUp("The tenant is suspended")

    shop = new_shop(MAIL_BACKEND=Suspended)
    shop.post_mail()
    assert shop.deliver() == (0, 1)


@only_mailman
@pytest.mark.parametrize(("error", "has_traceback"), [(ConnectionError, False), (KeyError, True)])
def test_only_a_bug_in_a_back_end_has_a_traceback(new_shop, caplog, error, has_traceback):
    def send(message):
        raise error

    shop = with_back_end(new_shop, send)
    shop.post_mail()
    assert shop.deliver() == (1, 0) and ("Traceback" in caplog.text) == has_traceback


@only_mailman
def test_what_stands_for_text_in_an_attribute_arrives_as_text(new_shop):
    got, Plan, Level = [], enum.StrEnum("Plan", "gold"), enum.IntEnum("Level", "low")
    shop = with_back_end(new_shop, got.append)

    def view():
        message = shop.message("Receipt")
        message.data = {Plan.gold: [LazyString(lambda: "Hello"), Markup("<b>"), Level.low]}
        message.broken, message.unknown = LazyString(lambda: 1 / 0), [object()]
        shop.send(message)

    shop.post(view)
    shop.deliver()
    assert repr(got[0].data) == "{'gold': ['Hello', '<b>', 1]}"
    assert not {"broken", "unknown"} & vars(got[0]).keys()
