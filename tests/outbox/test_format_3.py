import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from airlock_green import enqueue, scope
from tests.outbox.format_3_app import ATTACHMENT, KEY, create_shop
from tests.outbox.test_format import load_dump
from tests.outbox.values import VALUES
from tests.support.mail_server import MailServer

pytestmark = pytest.mark.every_database


@pytest.mark.slow
def test_a_dump_of_format_3_opens_whole(engine, database_url, ends):
    load_dump(engine, 3)
    with MailServer() as server:
        shop = create_shop(database_url, server.port, [KEY])
        outbox = shop.outbox
        with engine.connect() as connection:
            assert compare_metadata(MigrationContext.configure(connection), shop.db.metadata) == []
        status = outbox.status()
        assert (status.pending, status.scheduled, status.dead) == (10, 1, 1)
        assert outbox.paused() == ["shop.paused"]
        with scope(executor=outbox):
            for key in ("welcome:8", "invoice:7"):
                enqueue(shop.note, key, _dispatch_options={"once": key})
        assert [reason for _, reason in ends.dropped] == ["duplicate"] * 2
        assert outbox.relay(once=True) == 8

    ordered = ["first in order", "second in order", "third in order"]
    assert [label for label in shop.ran if label in ordered] == ordered
    assert sorted(shop.ran) == sorted([*ordered, "replacement", "in time", "encrypted"])
    assert repr(shop.values) == repr((VALUES, 7, 7))
    mails = {each.message["Subject"]: each for each in server.accepted}
    assert sorted(mails["From Flask-Mail"].recipients) == ["ada@example.com", "bob@example.com"]
    assert mails["From Flask-Mailman"].recipients == ["ada@example.com"]
    for mail in mails.values():
        parts = [part.get_payload(decode=True) for part in mail.message.walk()]
        assert ATTACHMENT in parts and "Grüße".encode() in [(p or b"").strip() for p in parts]

    given_up, expired = outbox.dead_letters()
    assert given_up.error == "GiveUp: no such address" and "not_after" in expired.error
    shop.ran.clear()
    outbox.resume("shop.paused")
    outbox.retry([given_up.id])
    outbox.cancel(shop.note, "booking:9")
    assert outbox.relay(once=True) == 2 and sorted(shop.ran) == ["dead in order", "paused"]
    assert (outbox.status().pending, outbox.status().scheduled) == (0, 0)
    outbox.engine.dispose()
