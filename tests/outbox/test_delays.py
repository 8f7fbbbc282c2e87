import json
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta

import pytest
from flask import Flask

from airlock_green import UsageError, enqueue, scope
from airlock_green.outbox import Outbox, Status
from flask_ext import Airlock
from tests.outbox.helpers import only_on, relaying, until

AGE = "UPDATE airlock_outbox SET created_at = created_at - :by, due_at = due_at - :by"


@pytest.mark.parametrize(
    "hour",
    [lambda: 3600, lambda: timedelta(hours=1), lambda: datetime.now(UTC) + timedelta(hours=1)],
)
def test_not_before_holds_back_its_effect_and_no_other(outbox, note, ran, sql, hour):
    with scope(executor=outbox):
        enqueue(note, "later", _dispatch_options={"not_before": hour()})
        enqueue(note, "first")
        enqueue(note, "second")
    assert outbox.relay(once=True) == 2 and ran == ["first", "second"]
    sql(AGE, by=3500)
    assert outbox.relay(once=True) == 0
    sql(AGE, by=101)
    assert outbox.relay(once=True) == 1 and ran[2] == "later"


def test_a_running_relay_delivers_when_the_time_comes(outbox, store, note, ran):
    store((note, 1), not_before=0.2)
    with relaying(outbox):
        until(lambda: ran)


def test_a_time_that_has_passed_keeps_the_effect_in_its_order(outbox, note, ran):
    with scope(executor=outbox):
        enqueue(note, 1)
        enqueue(note, 2, _dispatch_options={"not_before": datetime(2000, 1, 1, tzinfo=UTC)})
        enqueue(note, 3, _dispatch_options={"not_before": 0})
    outbox.relay(once=True)
    assert ran == [1, 2, 3]


def test_a_scheduled_effect_raises_no_alarm_and_a_late_one_ages_from_its_time(
    outbox, store, note, sql
):
    app = Flask(__name__)
    app.config["AIRLOCK_EXECUTOR"] = outbox
    Airlock(app)
    store((note, 1), not_before=timedelta(weeks=1))
    sql(AGE, by=86_400)
    assert (outbox.status(), outbox.status().scheduled) == (Status(0, 0, None), 1)
    report = app.test_cli_runner().invoke(args="airlock status --json").stdout
    assert json.loads(report)["scheduled"] == 1
    assert "scheduled   1" in app.test_cli_runner().invoke(args="airlock status").stdout
    sql(AGE, by=6 * 86_400 + 100)
    late = outbox.status()
    assert (late.pending, late.scheduled) == (1, 0) and 100 <= late.oldest_age < 160


@only_on("sqlite")
@pytest.mark.parametrize(
    "options",
    [{"delay": 60}, {"countdown": 60}, {"eta": datetime(2999, 1, 1, tzinfo=UTC)}],
    ids=lambda options: next(iter(options)),
)
def test_a_queues_delay_is_honoured_by_whoever_would_run_the_effect(
    engine, outbox, store, note, ran, options
):
    store((note, 1), **options)
    assert (outbox.relay(once=True), outbox.status().scheduled) == (0, 1)
    forwarding = Outbox(engine, executor=ran.append)
    with scope(executor=forwarding):
        enqueue(forwarding.task(print), _dispatch_options=options)
    assert forwarding.relay(once=True) == 1 and ran[0].dispatch_options == options


@only_on("sqlite")
def test_a_delay_that_cannot_be_read_gets_a_warning(outbox, store, note, ran, caplog):
    store((note, 1), eta=datetime(2999, 1, 1))
    outbox.relay(once=True)
    assert ran == [1] and "eta" in caplog.text


@only_on("sqlite")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"not_before": datetime(2999, 1, 1)}, "not_before.*naive"),
        ({"not_before": -1}, "not_before.*negative"),
        ({"not_before": timedelta(seconds=-1)}, "not_before.*negative"),
        ({"not_before": float("nan")}, "not_before.*finite"),
        ({"not_before": float("inf")}, "not_before.*finite"),
        ({"not_before": 10**400}, "not_before.*finite"),
        ({"not_before": "soon"}, "not_before.*seconds"),
        ({"not_before": True}, "not_before.*seconds"),
        ({"once": "k" * 256}, "once.*255"),
        ({"once": ""}, "once.*255"),
        ({"once": 7}, "once.*text"),
        ({"once": "\ud800"}, "once.*surrogate"),
    ],
)
@pytest.mark.parametrize("around", [nullcontext, scope])
def test_a_bad_option_is_refused_by_name_at_the_enqueue_line(
    outbox, note, ran, options, message, around
):
    with scope(executor=outbox), around():
        with pytest.raises(UsageError, match=message):
            enqueue(note, "bad", _dispatch_options=options)
        enqueue(note, "good")
    outbox.relay(once=True)
    assert ran == ["good"]
