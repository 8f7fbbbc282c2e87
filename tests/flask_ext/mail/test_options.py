"""``with mail.options(...)``, and rows that cross an upgrade from release 0.3."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import flask
import pytest

import airlock_green
from airlock_green import UsageError, allow_direct, enqueue
from airlock_green.outbox import Outbox
from flask_ext._mail import smtp
from tests.flask_ext.mail.shop import ADA, BOB, only_flask_mail
from tests.support import ROOT
from tests.support.releases import unpack_release
from tests.support.servers import environment


def task_of(shop, bulk=False):
    return f"airlock_green.flask_{shop.key}" + (".bulk" if bulk else "")


def relay(shop):
    """Send only what is due, and return (pending, scheduled, dead)."""
    with shop.app.app_context():
        shop.outbox.relay(once=True, backoff=600)
        status = shop.outbox.status()
    return status.pending, status.scheduled, status.dead


def test_times_hold_for_the_mails_of_their_block(shop, server):
    def view():
        for subject, options in {
            "Later": {"not_before": timedelta(hours=1)},
            "Expired": {"not_after": datetime(2001, 1, 1, tzinfo=UTC)},
            "In time": {"not_before": 0, "not_after": 3600},
        }.items():
            with shop.mail.options(**options):
                shop.send(shop.message(subject))
        shop.send(shop.message("Plain"))

    shop.post(view)
    assert relay(shop) == (0, 1, 1) and sorted(server.subjects()) == ["In time", "Plain"]


def test_a_block_keeps_the_options_that_it_does_not_name(shop):
    def view():
        with shop.mail.options(bulk=True), shop.mail.options(not_before=60):
            shop.send(shop.message("Both"))
            with shop.mail.options(bulk=False):
                shop.send(shop.message("Not bulk"))

    shop.post(view)
    assert [row.task for row in shop.rows()] == [task_of(shop, bulk=True), task_of(shop)]
    assert relay(shop) == (0, 2, 0)


def test_a_block_reaches_units_jobs_and_extensions_but_no_thread(new_shop):
    shop = new_shop(everywhere=True)

    def send():
        with shop.app.app_context():
            shop.send(shop.message("Hello"))

    with shop.app.app_context(), shop.mail.options(bulk=True):
        shop.mail = flask.current_app.extensions[shop.key]
        send()
        with shop.airlock.unit():
            shop.send(shop.message("Hello"))
            airlock_green.spawn(send).get()
        with ThreadPoolExecutor(1) as threads:
            threads.submit(send).result()
    assert [row.task for row in shop.rows()] == [task_of(shop, bulk=True)] * 3 + [task_of(shop)]


def test_nor_an_effect_that_runs_in_it(new_shop, server):
    shop = new_shop(outbox=False)
    with shop.mail.options(not_before=60), shop.airlock.unit(shop.app):
        enqueue(lambda: shop.send(shop.message("Effect")))
    assert server.subjects() == ["Effect"]


@pytest.mark.parametrize("value", [-1, "tomorrow", datetime(2040, 1, 1)])
@only_flask_mail
def test_a_bad_time_raises_at_the_block(shop, value):
    with pytest.raises(UsageError, match="not_after"), shop.mail.options(not_after=value):
        pytest.fail("The block has run")


def test_a_mail_that_goes_at_once_refuses_only_not_before(shop, server):
    with shop.airlock.unit(shop.app), allow_direct():
        with shop.mail.options(bulk=True, not_after=0):
            shop.send(shop.message("Now"))
        with pytest.raises(UsageError, match="not_before"), shop.mail.options(not_before=60):
            shop.send(shop.message("Later"))
    assert server.subjects() == ["Now"]


def test_without_an_outbox_not_before_raises_at_the_call(new_shop, server):
    shop = new_shop(outbox=False)
    with pytest.raises(UsageError, match="not_before"):
        shop.post_mails(1, not_before=60)
    shop.post_mails(1, bulk=True, not_after=60)
    assert server.subjects() == ["News 0"]


def test_a_test_gets_no_mail_that_is_for_later(new_shop):
    shop = new_shop(TESTING=True)
    with shop.recording() as sent:
        shop.post_mails(1, "Later", not_before=60)
        shop.post_mails(1, bulk=True, not_after=60)
    assert [each.subject for each in sent] == ["News 0"]


def test_a_further_go_keeps_the_options(shop, server):
    server.refuse, expiry = {BOB: "450 Busy"}, datetime.now(UTC) + timedelta(hours=1)

    def view():
        with shop.mail.options(bulk=True, not_after=expiry):
            shop.send(shop.message("News", to=[ADA, BOB]))

    shop.post(view)
    assert shop.deliver() == (1, 0)
    (row,) = shop.rows()
    assert row.task == task_of(shop, bulk=True) and '"origin":"checkout"' in row.payload
    not_after = float(row.payload.rpartition('"not_after":')[2].rstrip("}"))
    assert not_after == pytest.approx(expiry.timestamp(), abs=0.001)


@only_flask_mail
@pytest.mark.slow
def test_a_mail_that_expires_while_it_connects_is_not_sent(shop, server, monkeypatch):
    def open_slowly(*args, open_now=smtp.Connection.open, **kwargs):
        time.sleep(1)
        open_now(*args, **kwargs)

    monkeypatch.setattr(smtp.Connection, "open", open_slowly)
    shop.post_mails(1, not_after=0.9)
    assert shop.deliver() == (0, 1) and server.offered == []


def test_pausing_the_mail_pauses_its_bulk_mail_but_not_the_other_way_round(shop, server):
    with shop.app.app_context():
        outbox = Outbox(shop.db.engine)
    shop.post_mails(1, "News", bulk=True)
    shop.post_mails(1, "Reset")
    outbox.pause(task_of(shop))
    assert shop.deliver() == (2, 0)
    outbox.resume(task_of(shop))
    outbox.pause(task_of(shop, bulk=True))
    assert shop.deliver() == (1, 0) and server.subjects() == ["Reset 0"]
    outbox.resume(task_of(shop, bulk=True))
    assert shop.deliver() == (0, 0)


@pytest.mark.slow
@pytest.mark.thorough
def test_release_0_3_and_this_one_send_each_others_mail(shop, shop_class, server, tmp_path):
    old, url = unpack_release("a52df25", tmp_path / "old"), f"sqlite:///{tmp_path}/shop.db"
    shop.post_mails(1, "New", not_after=3600)
    shop.post_mails(1, "Bulk", bulk=True)
    program = f"""if True:
        import flask_ext
        from tests.flask_ext.mail.shop import {shop_class.__name__} as Shop
        assert flask_ext.__file__.startswith({str(old)!r})
        shop = Shop({server.port}, {url!r})
        assert shop.deliver() == (1, 0)
        shop.post_mail("Old")
    """
    env = environment(PYTHONPATH=f"{old}:{ROOT}")
    subprocess.run([sys.executable, "-c", program], cwd=old, env=env, check=True, timeout=120)
    assert server.subjects() == ["New 0"]
    assert shop.deliver() == (0, 0) and sorted(server.subjects()) == ["Bulk 0", "New 0", "Old"]
