"""Mail that is sent outside any scope, and apps that are set up or tested in unusual ways."""

import smtplib
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from unittest import mock

import flask
import pytest
from flask_mailman.backends import smtp

from airlock_green import DropAll, UsageError, allow_direct, enqueue
from airlock_green._process import PerProcess
from airlock_green.testing import find_leaks
from flask_ext._mail import base
from tests.flask_ext.mail.shop import ADA, BOB, SENDER, only_flask_mail, only_mailman


def in_a_thread(shop, work, has_context=True):
    def run():
        with shop.app.app_context() if has_context else nullcontext():
            return work()

    with ThreadPoolExecutor(1) as threads:
        return threads.submit(run).result()


def mail_from_a_thread(shop, subject="Reset", **options):
    def send():
        with shop.mail.options(**options):
            shop.send(shop.message(subject))

    in_a_thread(shop, send)


def warnings_in(caplog, words):
    return [each for each in caplog.messages if words in each]


def test_a_mail_from_a_thread_is_stored_and_outlasts_an_outage(new_shop, server, any_database_url):
    shop = new_shop(url=any_database_url, everywhere=True)
    server.answers = ["451 Try again"]
    shop.post(lambda: mail_from_a_thread(shop) or flask.abort(409))
    assert len(shop.rows()) == 1 and server.connections == 0
    assert [shop.deliver(), shop.deliver()] == [(1, 0), (0, 0)] and server.subjects() == ["Reset"]


def test_a_command_a_connection_and_an_extension_store_their_mail(new_shop, server):
    shop = new_shop(everywhere=True)

    @shop.app.cli.command()
    def remind():
        with shop.connect() as connection:
            shop.send_on(connection, shop.message("connection"))
        shop.mail = flask.current_app.extensions[shop.key]
        shop.send(shop.message("extension"))

    shop.app.test_cli_runner().invoke(remind, catch_exceptions=False)
    assert server.connections == 0 and shop.deliver() == (0, 0)
    assert sorted(server.subjects()) == ["connection", "extension"]


def test_a_mail_needs_no_app_context(new_shop, server):
    shop = new_shop(everywhere=True)
    with shop.app.app_context():
        message = shop.message("Reset")
    in_a_thread(shop, lambda: shop.send_on(shop.connect(), message), has_context=False)
    assert server.offered == [] and shop.deliver() == (0, 0) and server.subjects() == ["Reset"]


def test_a_request_still_follows_its_commit_and_an_effect_mails_at_once(new_shop, server):
    shop = new_shop(everywhere=True)

    @shop.outbox.task
    def notify():
        shop.send(shop.message("effect"))
        assert server.subjects() == ["effect"]

    def view():
        shop.place_order()
        shop.send(shop.message("undone"))
        shop.db.session.rollback()
        enqueue(notify)

    shop.post(view)
    assert shop.deliver() == (0, 0) and server.subjects() == ["effect"]


def test_allow_direct_gives_the_caller_the_servers_answer(new_shop, server):
    shop, server.refuse = new_shop(everywhere=True), {ADA: "550 No such user"}
    with shop.app.app_context(), allow_direct(), pytest.raises(smtplib.SMTPRecipientsRefused):
        shop.send(shop.message("Test"))
    assert shop.rows() == []


def test_without_an_outbox_the_mail_goes_at_once(new_shop, server):
    mail_from_a_thread(new_shop(everywhere=True, outbox=False))
    assert server.subjects() == ["Reset"]


def test_the_apps_policy_applies(new_shop, server):
    shop = new_shop(everywhere=True, AIRLOCK_POLICY=DropAll())
    mail_from_a_thread(shop)
    assert shop.rows() == server.offered == []


def test_a_test_finds_the_very_message_and_none_that_is_for_later(new_shop):
    shop = new_shop(everywhere=True, TESTING=True)
    with shop.recording() as sent, shop.app.app_context():
        shop.send(message := shop.message("Reset"))
        mail_from_a_thread(shop, "Later", not_before=60)
    assert sent == [message] and shop.rows() == []


def test_a_mail_that_cannot_be_stored_goes_at_once_unless_it_is_for_later(new_shop, server, caplog):
    shop = new_shop(everywhere=True)
    with shop.app.app_context():
        shop.outbox.table.drop(shop.db.engine)
    mail_from_a_thread(shop)
    with pytest.raises(UsageError):
        mail_from_a_thread(shop, "Later", not_before=60)
    assert server.subjects() == ["Reset"] and "ERROR" in caplog.text


@only_mailman
def test_a_back_end_changes_a_mail_once_though_it_is_not_stored(new_shop, server):
    class Staging(smtp.EmailBackend):
        def send_messages(self, messages):
            for message in messages:
                message.subject = f"[staging] {message.subject}"
            return super().send_messages(messages)

    shop = new_shop(everywhere=True, TESTING=True, MAIL_BACKEND=Staging)
    mail_from_a_thread(shop)
    server.refuse = {BOB: "550 No such user"}
    with shop.app.app_context():
        assert shop.message("Refused", to=[BOB]).send(fail_silently=True) == 0
    assert server.subjects() == ["[staging] Reset"]


def test_only_the_first_unprotected_mail_is_a_warning(new_shop, server, caplog, monkeypatch):
    monkeypatch.setattr(base, "_unprotected", PerProcess(dict))
    for options in ({"TESTING": True}, {"outbox": False}):
        mail_from_a_thread(new_shop(**options))
    shop = new_shop()
    shop.outbox.task(notify := lambda: shop.send(shop.message("effect")), name="notify")
    shop.post(lambda: enqueue(notify))
    shop.deliver()
    with shop.app.app_context(), allow_direct():
        shop.send(shop.message("direct"))
    assert warnings_in(caplog, "everywhere=True") == []

    with find_leaks():  # Its wrappers stand between the app's line and the mail class.
        mail_from_a_thread(shop)
    mail_from_a_thread(shop)
    (warning,) = warnings_in(caplog, "everywhere=True")
    code = shop.send.__code__
    assert f"{code.co_filename}:{code.co_firstlineno + 1} " in warning and shop.rows() == []


@pytest.mark.parametrize("how", ["constructor", "init_app"])
def test_a_view_may_set_the_mail_up_with_current_app(new_shop, server, caplog, how):
    shop = new_shop(everywhere=True)

    def view():
        if how == "constructor":
            shop.mail = shop.mail_class(flask.current_app)
        else:
            shop.mail.init_app(flask.current_app)
        shop.send(shop.message("view"))

    shop.post(view)
    mail_from_a_thread(shop)
    assert server.offered == [] and shop.deliver() == (0, 0) and len(server.accepted) == 2
    assert warnings_in(caplog, "init_app") == []


def test_a_relay_sends_though_only_a_view_sets_the_mail_up(shop, server):
    shop.post_mail()
    del shop.app.extensions[shop.key]  # As in the relay's process, where that view never runs.
    assert shop.deliver() == (0, 0) and server.subjects() == ["Receipt"]


@pytest.mark.parametrize("key", ["MAIL_SERVER", "MAIL_PORT", "MAIL_USERNAME", "MAIL_PASSWORD"])
def test_settings_that_a_view_changes_are_one_warning(shop, caplog, key):
    def load(value):
        shop.app.config[key] = value
        shop.mail.init_app(shop.app)

    load("at start-up")
    assert caplog.messages == []
    for value in ("s3cr3t", "another"):
        shop.post(lambda value=value: load(value))
    (warning,) = warnings_in(caplog, "all waiting mail")
    assert key.removeprefix("MAIL_").lower() in warning and "s3cr3t" not in warning


MOCKS = [
    ("os.urandom", b"known"),
    ("uuid.uuid4", "known"),
    ("random.random", 0.5),
    ("random.uniform", 0.5),
    ("random.getrandbits", 4),
    ("time.time", 1_000_000.0),
    ("time.monotonic", 5.0),
]


@pytest.mark.parametrize(("target", "value"), MOCKS)
def test_a_test_that_mocks_chance_or_time_still_gets_its_mail(new_shop, target, value):
    shop = new_shop(everywhere=True, TESTING=True)
    with shop.recording() as sent, mock.patch(target, return_value=value):
        shop.post_mails(1, not_after=60)
        mail_from_a_thread(shop, not_after=60)
    assert [each.subject for each in sent] == ["News 0", "Reset"]


@only_flask_mail
@pytest.mark.parametrize(("target", "value"), MOCKS[:-1])
def test_so_does_one_that_uses_the_real_outbox(new_shop, server, target, value):
    shop = new_shop(everywhere=True)
    with mock.patch(target, return_value=value):
        shop.post_mails(2)
        mail_from_a_thread(shop)
        assert shop.deliver() == (0, 0)
    assert [each.sender for each in server.accepted] == [SENDER] * 3
