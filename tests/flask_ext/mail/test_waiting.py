"""Where a mail waits, and where it goes at once."""

import gc
import smtplib

import flask
import pytest

import airlock_green
from airlock_green import UsageError, allow_direct, enqueue
from airlock_green.outbox import Outbox
from airlock_green.testing import capture, find_leaks
from tests.flask_ext.mail.shop import BOB, only_flask_mail, only_mailman
from tests.support import python
from tests.support.mail_server import MailServer
from tests.support.servers import free_port


def test_a_mail_shares_the_fate_of_the_writes_before_it(new_shop, server, any_database_url):
    shop = new_shop(url=any_database_url)

    def view():
        for end in (shop.db.session.commit, shop.db.session.rollback):
            shop.place_order()
            shop.send(shop.message(end.__name__))
            end()
        flask.abort(409)

    shop.post(view)
    assert server.offered == [] and [row.version for row in shop.rows()] == [3]
    assert shop.deliver() == (0, 0) and server.subjects() == ["commit"]


def test_a_connection_contacts_no_server_while_its_mail_waits(new_shop):
    shop = new_shop(port=free_port())

    def view():
        with shop.connect() as connection:
            for subject in "ab":
                shop.send_on(connection, shop.message(subject))

    shop.post(view)
    assert len(shop.rows()) == 2


@only_flask_mail
def test_every_way_of_sending_with_flask_mail_waits(shop, server):
    def view():
        for mail in (shop.mail, flask.current_app.extensions["mail"]):
            mail.send(shop.message("send"))
            mail.send_message("send_message", [BOB], "Text")
            with mail.connect() as connection:
                connection.send_message("connect", [BOB], "Text")

    shop.post(view)
    assert server.offered == [] and shop.deliver() == (0, 0) and len(server.accepted) == 6


@only_mailman
def test_every_way_of_sending_with_mailman_waits(shop, server):
    def view():
        for mail in (shop.mail, flask.current_app.extensions["mailman"]):
            assert mail.send_mail("one", "Text", None, [BOB], fail_silently=True) == 1
            assert mail.send_mass_mail([("mass", "Text", None, [BOB])] * 2) == 2
            with mail.get_connection("smtp", port=server.port, timeout=5) as connection:
                shop.message("own", connection=connection).send()

    shop.post(view)
    assert server.offered == [] and shop.deliver() == (0, 0) and len(server.accepted) == 8


@only_mailman
@pytest.mark.parametrize("own", [{"username": "ada", "password": "hunter2"}, {"backend": "locmem"}])
def test_a_connection_with_settings_of_its_own_cannot_wait(shop, own):
    def view():
        shop.message("own", connection=shop.mail.get_connection(**own)).send()

    with pytest.raises(UsageError, match=rf"\({', '.join(own)}\).*allow_direct") as refusal:
        shop.post(view)
    assert "hunter2" not in str(refusal.value) and shop.rows() == []


def test_a_mail_goes_at_once_outside_a_scope_and_in_an_effect_or_a_command(shop, server):
    def send(subject):
        shop.send(shop.message(subject))
        assert server.subjects()[-1] == subject

    with shop.app.app_context():
        send("no scope")
    shop.app.cli.command("remind")(lambda: send("command"))
    shop.app.test_cli_runner().invoke(args="remind", catch_exceptions=False)
    shop.outbox.task(send)
    shop.post(lambda: enqueue(send, "effect"))
    assert shop.deliver() == (0, 0) and server.subjects() == ["no scope", "command", "effect"]


def test_a_mail_waits_in_a_unit_of_a_command(shop, server):
    shop.app.cli.command("remind")(shop.airlock.unit()(lambda: shop.send(shop.message("unit"))))
    shop.app.test_cli_runner().invoke(args="remind", catch_exceptions=False)
    assert server.offered == [] and len(shop.rows()) == 1


def test_a_mail_goes_at_once_in_a_tasks_body_but_waits_in_its_unit(shop, server):
    from celery import Celery

    from airlock_green.executors.celery import AirlockTask

    @Celery(task_cls=AirlockTask, broker="memory://", set_as_current=False).task(shared=False)
    def remind():
        with shop.app.app_context():
            shop.send(shop.message("body"))
            assert server.subjects() == ["body"]
            with shop.airlock.unit():
                shop.send(shop.message("unit"))

    remind.apply(throw=True)
    assert server.subjects() == ["body"] and len(shop.rows()) == 1


def test_allow_direct_lets_a_view_see_the_servers_answer(shop, server):
    server.refuse[BOB] = "550 No such user"

    def view():
        with shop.connect() as connection:
            shop.send_on(connection, shop.message("waits"))
            with allow_direct():
                shop.send_on(connection, shop.message("direct"))
                with pytest.raises(smtplib.SMTPRecipientsRefused):
                    shop.send_on(connection, shop.message("refused", to=[BOB]))

    shop.post(view)
    assert server.subjects() == ["direct"] and len(shop.rows()) == 1


@pytest.mark.parametrize("commit", [False, True])
@pytest.mark.parametrize("writes", [False, True])
def test_a_mail_that_is_dropped_only_for_the_status_is_a_warning(new_shop, caplog, commit, writes):
    shop = new_shop(commit=commit)

    def view():
        if writes:
            shop.place_order()
        shop.send(shop.message("Somebody tried your password"))
        flask.abort(401)

    shop.post(view)
    warnings = [each.getMessage() for each in caplog.records if each.levelname == "WARNING"]
    warnings = [each for each in warnings if "allow_direct()" in each]
    assert shop.rows() == [] and len(warnings) == (0 if writes else 1)
    assert all("checkout" in each and "401" in each for each in warnings)


@pytest.mark.parametrize("handled", [500, ZeroDivisionError])
@pytest.mark.parametrize("status", [302, 500])
def test_an_alert_that_is_dropped_with_a_failed_request_is_a_warning(
    new_shop, caplog, handled, status
):
    shop = new_shop(PROPAGATE_EXCEPTIONS=False)

    @shop.app.errorhandler(handled)
    def alert_the_admin(error):
        shop.send(shop.message("Alert"))
        return "Sorry", status

    def view():
        shop.place_order()
        shop.send(shop.message("Receipt"))
        return 1 / 0

    shop.post(view)
    warnings = [each for each in caplog.messages if "allow_direct()" in each]
    assert shop.rows() == [] and len(warnings) == 1 and "checkout" in warnings[0]


@pytest.mark.parametrize("hook", ["after_request", "teardown_request", "teardown_appcontext"])
def test_an_alert_from_a_hook_of_a_request_that_raised_is_a_warning(new_shop, caplog, hook):
    shop = new_shop(PROPAGATE_EXCEPTIONS=False)

    @getattr(shop.app, hook)
    def alert_the_admin(outcome):
        if outcome is not None:
            shop.send(shop.message("Alert"))
        return outcome

    def view():
        shop.send(shop.message("Receipt"))
        return 1 / 0

    shop.post(view)
    warnings = [each for each in caplog.messages if "allow_direct()" in each]
    assert shop.rows() == [] and len(warnings) == 1 and "ZeroDivisionError" in warnings[0]


def test_without_an_outbox_a_mail_goes_when_the_request_has_succeeded(new_shop, server, caplog):
    shop = new_shop(outbox=False)

    def view():
        shop.send(shop.message("Receipt"))
        assert server.offered == []

    shop.post(view)
    server.answers = ["451 Try again"]
    assert shop.post_mail().status_code == 200
    assert server.subjects() == ["Receipt"] and "SMTPDataError" in caplog.text


def test_a_plain_scope_sends_after_the_app_context_has_ended(shop, server):
    with airlock_green.scope():
        with shop.app.app_context():
            shop.send(shop.message("Receipt"))
        assert server.offered == []
    assert server.subjects() == ["Receipt"]


def test_any_outbox_takes_a_mail_without_registration(shop, server, tmp_path):
    other = Outbox(f"sqlite:///{tmp_path}/other.db", max_payload=100)
    other.create_table()
    with shop.app.app_context(), airlock_green.scope(executor=other):
        shop.send(shop.message("Receipt"))
    assert other.relay(once=True) == 1 and server.subjects() == ["Receipt"]


def test_apps_that_share_a_table_each_mail_through_their_own_server(new_shop, server):
    with MailServer() as other_server:
        shop, blog = new_shop(), new_shop(name="blog", port=other_server.port)
        shop.post_mail("shop")
        blog.post_mail("blog")
        assert shop.deliver() == (0, 0)
    assert (server.subjects(), other_server.subjects()) == (["shop"], ["blog"])


def test_a_mail_for_another_app_of_the_same_name_is_refused(new_shop, shop_class):
    shop, twin = new_shop(), new_shop()
    shop.mail.app = twin.app  # As after `AirlockMail(twin.app)`.
    with pytest.raises(UsageError, match="both are named 'shop'"):
        shop.post(lambda: shop.send_on(shop.connect(), shop.message("Receipt")))


def test_capture_records_a_mail_and_can_send_it(shop, server):
    with capture() as effects:
        shop.post_mail()
        assert server.offered == []
        assert len(effects.run()) == 1
    assert server.subjects() == ["Receipt"]


@pytest.mark.slow
def test_an_app_is_not_kept_alive(shop_class):
    app = flask.Flask("short-lived")
    shop_class.mail_class().init_app(app)
    del app
    gc.collect()
    assert not any(type(o) is flask.Flask and o.name == "short-lived" for o in gc.get_objects())


@pytest.mark.parametrize(("used", "other"), [("mail", "mailman"), ("mailman", "mail")])
@pytest.mark.slow
def test_a_mail_library_is_imported_only_when_used_and_names_its_extra(used, other):
    done = python(f"""
        import sys, flask_ext
        assert "flask_{used}" not in sys.modules
        import flask_ext.{used}
        assert "flask_{other}" not in sys.modules
        sys.modules["flask_{other}"] = None
        try:
            import flask_ext.{other}
        except ModuleNotFoundError as error:
            print(error)
    """)
    assert f"airlock-green[{other}]" in done.stdout


def test_a_mail_waits_in_a_job_and_in_a_streamed_response(shop, server):
    def body():
        shop.send(shop.message("stream"))
        yield "ok"

    def view():
        airlock_green.spawn(lambda: shop.send(shop.message("job"))).get()
        return flask.Response(flask.stream_with_context(body()))

    shop.post(view)
    assert server.offered == [] and shop.deliver() == (0, 0)
    assert sorted(server.subjects()) == ["job", "stream"]


@pytest.mark.parametrize("outbox", [False, True])
def test_a_mail_that_waits_is_no_leak(new_shop, outbox):
    shop = new_shop(outbox=outbox)
    with find_leaks() as leaks:
        shop.post_mail()
    assert list(leaks) == []


def test_a_missing_table_is_an_error_that_names_the_command(shop):
    with shop.app.app_context():
        shop.outbox.table.drop(shop.db.engine)
    with pytest.raises(Exception, match="flask airlock create-table"):
        shop.post_mail()
