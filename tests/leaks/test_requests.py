"""How much of a request is watched, how its sends rank, and what is no leak."""

import contextlib
import itertools
import smtplib
import socket
import subprocess
from unittest import mock

import celery
import dramatiq
import flask
import flask_mail
import flask_mailman
import flask_sqlalchemy
import gevent
import huey
import pytest
import rq
import sqlalchemy as sa
from celery.app.trace import trace_task_ret
from dramatiq.brokers.stub import StubBroker
from redis import Redis

import airlock_green as airlock
import flask_ext.mail
import flask_ext.mailman
from airlock_green._leaks.finder import listening
from airlock_green._leaks.findings import LeakListener, Risk
from airlock_green.executors.celery import AirlockCelery
from airlock_green.testing import find_leaks
from flask_ext import Airlock


def send(*args):
    subprocess.run(["true"])


def leaks_of(app, view, **options):
    app.add_url_rule(f"/{len(app.view_functions)}", str(id(view)), lambda: (view() and "") or "")
    with find_leaks(**options) as leaks:
        app.test_client().get(f"/{len(app.view_functions) - 1}", buffered=True)
    return [leak[:2] for leak in leaks]


@pytest.mark.parametrize("adopted", [False, True])
@pytest.mark.parametrize("hook", ["errorhandler", "teardown_request", "teardown_appcontext"])
def test_error_handlers_and_teardown_are_watched(hook, adopted):
    app = flask.Flask("shop")
    if adopted:
        Airlock(app)
    register = app.errorhandler(500) if hook == "errorhandler" else getattr(app, hook)
    register(lambda error: send() or "")
    assert leaks_of(app, lambda: 1 / 0) == [("process", "true")]


def test_middleware_is_not_part_of_the_request():
    app = flask.Flask("shop")
    inner = app.wsgi_app
    app.wsgi_app = lambda *args: send() or inner(*args)
    assert leaks_of(app, int) == []


class Risks(LeakListener):
    risk = None

    def found(self, send):
        self.risk = send.risk

    found_riskier = found


@pytest.mark.parametrize("adopted", [False, True])
@pytest.mark.parametrize(
    ("steps", "risk"),
    [
        ("send", Risk.LOW),
        ("add commit send", Risk.LOW),
        ("insert rollback send", Risk.LOW),
        ("send read", Risk.LOW),
        ("commit insert_apart send", Risk.LOW),
        ("commit send insert_apart", Risk.BEFORE_A_WRITE),
        ("add commit enqueue_a_write send", Risk.LOW),
        ("send commit", Risk.BEFORE_A_COMMIT),
        ("add send", Risk.BEFORE_A_WRITE),
        ("insert send commit", Risk.BEFORE_A_WRITE),
        ("send add commit", Risk.BEFORE_A_WRITE),
        ("add commit send insert", Risk.BEFORE_A_WRITE),
        ("spawn insert join", Risk.BEFORE_A_WRITE),
    ],
)
def test_a_send_ranks_by_its_own_requests_writes(steps, risk, adopted):
    app = flask.Flask("shop")
    app.config.update(TESTING=True, SQLALCHEMY_DATABASE_URI="sqlite://")
    db, jobs = flask_sqlalchemy.SQLAlchemy(app), []
    if adopted:
        Airlock(app, db=db)

    class Order(db.Model):
        id = sa.Column(sa.Integer, primary_key=True)

    def insert():
        db.session.execute(sa.text('INSERT INTO "order" DEFAULT VALUES'))

    def insert_apart():
        with db.engine.begin() as connection:
            connection.execute(Order.__table__.insert(), [{"id": 8}, {"id": 9}])

    actions = {
        "send": send,
        "add": lambda: db.session.add(Order()),
        "insert": insert,
        "insert_apart": insert_apart,
        "read": lambda: db.session.query(Order).all(),
        "commit": db.session.commit,
        "rollback": db.session.rollback,
        "enqueue_a_write": lambda: adopted and airlock.enqueue(insert),
        "spawn": lambda: jobs.append(gevent.spawn(send)),
        "join": lambda: jobs[0].join(),
    }
    app.get("/")(lambda: str([actions[step]() for step in steps.split()]))
    with app.app_context(), listening(risks := Risks()):
        db.create_all()
        insert()  # As a fixture would, in the session that the request then uses.
        assert app.test_client().get("/", buffered=True).status_code == 200
    assert risks.risk == risk


def by_assignment(db):
    db.session.commit = db.session.flush
    return contextlib.nullcontext()


REPLACED_COMMITS = {
    "by a flush": lambda db: mock.patch.object(db.session, "commit", db.session.flush),
    "by a mock": lambda db: mock.patch.object(db.session, "commit"),
    "on the session": lambda db: mock.patch.object(db.session(), "commit", db.session().flush),
    "on the class": lambda db: mock.patch("sqlalchemy.orm.Session.commit", sa.orm.Session.flush),
    "by assignment": by_assignment,
}


@pytest.fixture
def risk_of():
    """The risk of a view's send, after a fixture that shares the view's session."""
    app = flask.Flask("shop")
    app.config.update(TESTING=True, SQLALCHEMY_DATABASE_URI="sqlite://")
    db = flask_sqlalchemy.SQLAlchemy(app)

    class Order(db.Model):
        id = sa.Column(sa.Integer, primary_key=True)
        state = sa.Column(sa.Integer)

    actions = {
        "send": send,
        "add": lambda: db.session.add(Order()),
        "change": lambda: setattr(order, "state", next(states)),
        "delete": lambda: db.session.delete(order),
        "insert": lambda: db.session.execute(Order.__table__.insert()),
        "read": lambda: db.session.query(Order).all(),
        "commit": lambda: db.session.commit(),
    }

    def risk_of(fixture, view, patch=lambda db: contextlib.nullcontext()):
        app.get("/")(lambda: str([actions[step]() for step in view.split()]))
        risks = Risks()
        risks.counts_mocks = True
        with listening(risks), patch(db):
            for step in fixture.split():
                actions[step]()
            assert app.test_client().get("/", buffered=True).status_code == 200
        return risks.risk

    with app.app_context():
        db.create_all()
        db.session.add(order := Order())
        db.session.commit()
        db.session.refresh(order)  # SQLAlchemy 1.4.0 commits a flush that begins the transaction.
        states = itertools.count()
        yield risk_of


@pytest.mark.parametrize("patch", REPLACED_COMMITS.values(), ids=REPLACED_COMMITS)
@pytest.mark.parametrize(
    ("view", "risk"),
    [
        ("add commit send", Risk.LOW),
        ("change read commit send read", Risk.LOW),
        ("insert commit send", Risk.LOW),
        ("send commit", Risk.BEFORE_A_COMMIT),
        ("add send commit", Risk.BEFORE_A_WRITE),
        ("change commit change send", Risk.BEFORE_A_WRITE),
        ("add commit send insert commit", Risk.BEFORE_A_WRITE),
    ],
)
def test_a_commit_that_the_test_has_replaced_counts_as_one(risk_of, patch, view, risk):
    assert risk_of("", view, patch) == risk


@pytest.mark.parametrize("fixture", ["add", "change", "delete"])
@pytest.mark.parametrize(
    ("view", "risk"),
    [
        ("send", Risk.LOW),
        ("read send", Risk.LOW),
        ("send read", Risk.LOW),
        ("send commit", Risk.BEFORE_A_COMMIT),
        ("add send", Risk.BEFORE_A_WRITE),
        ("change send", Risk.BEFORE_A_WRITE),
        ("add read send", Risk.BEFORE_A_WRITE),
        ("read insert send", Risk.BEFORE_A_WRITE),
    ],
)
def test_changes_that_a_fixture_left_pending_are_not_the_requests(risk_of, fixture, view, risk):
    assert risk_of(fixture, view) == risk


def test_a_mail_whose_connection_or_login_fails_is_one_leak(mailbox):
    def attempt(port, then):
        with contextlib.suppress(OSError), smtplib.SMTP("127.0.0.1", port, "test") as server:
            then(server)

    def by_login():
        attempt(mailbox.port, lambda server: server.login("ada", "secret"))

    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        port = closed.getsockname()[1]
        found = leaks_of(flask.Flask("shop"), lambda: attempt(port, smtplib.SMTP.noop))
    assert found == [("smtp", f"127.0.0.1:{port}")]
    assert leaks_of(flask.Flask("shop"), by_login) == [("smtp", f"127.0.0.1:{mailbox.port}")]
    assert leaks_of(flask.Flask("shop"), lambda: attempt(mailbox.port, smtplib.SMTP.noop)) == []


MAIL_CLASSES = [
    (flask_mail.Mail, False),
    (flask_mailman.Mail, False),
    (flask_ext.mail.AirlockMail, True),
    (flask_ext.mailman.AirlockMail, True),
]


@pytest.mark.parametrize("mocked", [None, "method", "object"])
@pytest.mark.parametrize(("mail_class", "waits"), MAIL_CLASSES)
@pytest.mark.slow
def test_a_mail_in_a_test_is_a_leak_unless_it_would_wait(mail_class, waits, mocked):
    app = flask.Flask("shop")
    app.config.update(TESTING=True, MAIL_SERVER="mail.example", MAIL_DEFAULT_SENDER="a@b.example")
    app.mail = mail_class(app)
    Airlock(app)
    is_mailman = issubclass(mail_class, flask_mailman.Mail)
    method = "send_mail" if is_mailman else "send_message"
    fields = {"message": "Text", "recipient_list": ["c@b.example"]}

    def view():
        getattr(app.mail, method)("Hi", **fields if is_mailman else {"recipients": ["c@b.example"]})

    patch = mock.patch.object(*{"method": (app.mail, method)}.get(mocked, (app, "mail")))
    with patch if mocked else contextlib.nullcontext():
        assert leaks_of(app, view, mocks=True) == ([] if waits else [("smtp", "mail.example:25")])


@pytest.fixture
def body(ran):
    """A task that sends in a unit and in a job of that unit, with leaks refused."""
    app = flask.Flask("shop")
    app.config["AIRLOCK_LEAKS"] = "raise"
    extension = Airlock(app)

    def body():
        send()
        with extension.unit():
            send()
            airlock.spawn(send).get()
        ran.append("all")

    return body


@pytest.mark.parametrize("celery_class", [celery.Celery, AirlockCelery])
def test_the_body_of_a_celery_task_has_no_leaks_unless_a_request_runs_it(celery_class, body, ran):
    tasks = celery_class(broker="memory://", set_as_current=False)
    with find_leaks() as leaks:
        tasks.task(body, shared=False).apply(throw=True)
    assert (leaks, ran) == ([], ["all"])
    inline = tasks.task(send, name="send", shared=False)
    assert leaks_of(flask.Flask("shop"), lambda: inline.apply()) == [("process", "true")]


def test_the_body_of_a_task_in_a_worker_has_no_leaks(body, ran):
    broker, tasks = StubBroker(), huey.MemoryHuey()
    dramatiq.actor(body, broker=broker, max_retries=0).send()
    tasks.task()(body)()
    worker = dramatiq.Worker(broker, worker_threads=1, worker_timeout=20)
    with find_leaks() as leaks:
        tasks.execute(tasks.dequeue())
        worker.start()
        try:
            broker.join("default", timeout=60_000)
        finally:
            worker.stop()
    assert (leaks, ran) == ([], ["all", "all"])


DONE = []


def send_in_a_scope():
    with airlock.scope():
        send()
    DONE.append("sent")


@pytest.mark.slow
def test_the_body_of_a_task_in_a_worker_of_celery_or_rq_has_no_leaks(redis):
    queue = rq.Queue(connection=Redis.from_url(redis.url))
    tasks = celery.Celery(broker=redis.url, set_as_current=False)
    task = tasks.task(send_in_a_scope, shared=False)
    DONE.clear()
    with find_leaks() as leaks:
        queue.enqueue(send_in_a_scope).perform()
        message = {"lang": "py", "task": task.name, "id": "1"}
        trace_task_ret(
            task.name, "1", message, "[[], {}, {}]", "application/json", "utf-8", app=tasks
        )
    assert (leaks, len(DONE)) == ([], 2)
