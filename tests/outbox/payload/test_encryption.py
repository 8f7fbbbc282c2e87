import traceback

import pytest
from cryptography.fernet import Fernet
from flask import Flask, g

from airlock_green import UsageError, enqueue, scope
from airlock_green.outbox import GiveUp, Outbox
from flask_ext import Airlock
from tests.outbox.helpers import only_on
from tests.outbox.values import VALUES
from tests.support import python

OLD, NEW = Fernet.generate_key(), Fernet.generate_key()


@pytest.fixture
def deploy(engine, ran):
    """An outbox with these keys, and a function that stores a value through it."""

    def deploy(keys, **options):
        outbox = Outbox(engine, keys=keys, **options)
        outbox.create_table()
        note = outbox.task(lambda value: ran.append(value), name="note")

        def store(value, **options):
            with scope(executor=outbox):
                enqueue(note, value, _dispatch_options=options)

        return outbox, store

    return deploy


def whole_table(sql):
    return repr(sql("SELECT * FROM airlock_outbox"))


def test_values_come_back_exactly_and_cannot_be_read_from_the_table(deploy, sql, ran):
    outbox, store = deploy([NEW])
    store([VALUES, "hunter2"], queue="hunter3", once="hunter4")
    assert "hunter" not in whole_table(sql)
    assert sql("SELECT version, task FROM airlock_outbox") == [(3, "note")]
    assert outbox.relay(once=True) == 1 and repr(ran) == repr([[VALUES, "hunter2"]])
    assert "hunter" not in whole_table(sql)


@only_on("sqlite")
def test_the_manuals_rotation_opens_every_row_at_each_step(deploy, ran):
    steps = [deploy(keys) for keys in (None, [OLD], [OLD, NEW], [NEW, OLD])]
    for number, (_, store) in enumerate(steps):
        store(number)
    assert steps[2][0].relay(once=True) == 4 and sorted(ran) == [0, 1, 2, 3]
    steps[3][1]("written with the new key")
    assert deploy([NEW])[0].relay(once=True) == 1


@pytest.mark.parametrize("keys", [None, [OLD]])
def test_a_row_waits_for_a_relay_that_has_its_key(deploy, sql, ran, keys):
    outbox, store = deploy([NEW])
    store("reset")
    lacking, _ = deploy(keys)
    for _ in range(3):
        assert lacking.relay(once=True, max_attempts=1) == 0
        sql("UPDATE airlock_outbox SET due_at = 0")
    [(error, attempts)] = sql("SELECT error, attempts FROM airlock_outbox")
    assert "encrypted" in error and attempts == 0 and outbox.status().dead == 0
    assert outbox.relay(once=True) == 1 and ran == ["reset"]


@only_on("sqlite")
def test_a_once_key_survives_a_rotation(deploy, ran):
    for keys in (None, [OLD], [NEW, OLD]):
        outbox, store = deploy(keys)
        store("welcome", once="user:7")
    assert outbox.relay(once=True) == 1


@only_on("sqlite")
def test_max_payload_counts_the_plain_text(deploy):
    outbox, store = deploy([NEW], max_payload=1000)
    store("x" * 950)
    with pytest.raises(UsageError, match="max_payload"):
        store("x" * 1000)
    assert outbox.relay(once=True) == 1


@only_on("sqlite")
def test_only_an_outbox_with_the_key_shows_a_dead_letters_arguments(deploy):
    def refuse(link):
        raise GiveUp("no such user")

    outbox, _ = deploy([NEW])
    with scope(executor=outbox):
        enqueue(outbox.task(refuse), "hunter2")
    outbox.relay(once=True)
    assert outbox.dead_letters(arguments=True)[0].arguments == "'hunter2'"
    assert deploy([OLD])[0].dead_letters(arguments=True)[0].arguments == "<encrypted>"


@only_on("sqlite")
def test_an_apps_keys_hide_its_carried_values_and_links(outbox, sql, ran):
    app = Flask("shop")
    app.config.update(AIRLOCK_EXECUTOR=outbox, AIRLOCK_CARRY=["tenant"])
    app.config["AIRLOCK_OUTBOX_KEYS"] = f"{NEW.decode()}, {OLD.decode()}"
    Airlock(app)
    note = outbox.task(lambda: ran.append(g.tenant), name="note")

    @app.get("/")
    def view():
        g.tenant = "hunter2"
        enqueue(note)
        return "ok"

    app.test_client().get("/", base_url="https://hunter3.example")
    assert "hunter" not in whole_table(sql)
    assert outbox.relay(once=True) == 1 and ran == ["hunter2"]


@pytest.mark.parametrize(
    ("value", "own_keys", "warns"),
    [("", None, True), (" ", None, True), (None, None, False), ("", [OLD], False)],
    ids=["empty", "blank", "none", "keys of its own"],
)
def test_an_empty_key_is_warned_of(caplog, value, own_keys, warns):
    app = Flask("shop")
    app.config["AIRLOCK_OUTBOX_KEYS"] = value
    Airlock(app, outbox=Outbox("sqlite://", keys=own_keys))
    assert ("AIRLOCK_OUTBOX_KEYS" in caplog.text) == warns


def test_keys_in_two_places_are_refused():
    app = Flask("shop")
    app.config.update(AIRLOCK_EXECUTOR=Outbox("sqlite://", keys=[OLD]), AIRLOCK_OUTBOX_KEYS=[NEW])
    with pytest.raises(ValueError, match="one place"):
        Airlock(app)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("hunter2", "must be a list"),
        (7, "must be a list"),
        ([], "is empty"),
        ([NEW, "hunter2"], "key number 2 is not a Fernet key"),
        (["hunter2ü"], "key number 1 is not a Fernet key"),
        ([None], "key number 1 is not a Fernet key"),
    ],
)
def test_bad_keys_are_refused_and_never_shown(keys, message):
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        Outbox("sqlite://", keys=keys)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.slow
def test_without_cryptography_only_keys_need_the_extra():
    code = """
        import sys
        sys.modules["cryptography"] = None
        from airlock_green.outbox import Outbox
        Outbox("sqlite://")
        print("plain works")
        Outbox("sqlite://", keys=["k"])
    """
    done = python(code, check=False)
    assert done.stdout == "plain works\n" and "airlock-green[encryption]" in done.stderr
