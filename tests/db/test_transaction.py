"""Each case runs as a `transaction()` on a plain Session, and as a Flask-SQLAlchemy request."""

import contextlib
from types import SimpleNamespace

import gevent
import pytest
import sqlalchemy as sa
from flask import Flask
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy import event, orm

import airlock_green as airlock
from airlock_green import enqueue, scope
from airlock_green.db import transaction
from flask_ext import Airlock
from tests.support import fail

POOL_OF_ONE = {"pool_size": 1, "max_overflow": 0, "pool_timeout": 5}
Base = orm.declarative_base()


class Order(Base):
    __tablename__ = "orders"
    id = sa.Column(sa.Integer, primary_key=True, sqlite_on_conflict_primary_key="ROLLBACK")
    code = sa.Column(sa.Integer, unique=True)
    parent = sa.Column(sa.ForeignKey("orders.id", deferrable=True, initially="DEFERRED"))


@pytest.fixture
def shop(database_url, ran):
    app = Flask(__name__)
    app.config["SQLALCHEMY_DATABASE_URI"] = database_url
    app.config["SQLALCHEMY_ENGINE_OPTIONS"] = {"poolclass": sa.pool.QueuePool, **POOL_OF_ONE}
    db = SQLAlchemy(app)
    extension = Airlock(app, session=db.session)
    with app.app_context():
        engine = db.engine
    if engine.name == "sqlite":
        event.listen(engine, "connect", lambda c, _: c.execute("PRAGMA foreign_keys = ON"))
    Base.metadata.create_all(engine)
    other = sa.create_engine(database_url, poolclass=sa.pool.NullPool)

    def stored():
        with other.connect() as connection:
            return sorted(connection.execute(sa.select(Order.id)).scalars())

    def place(session, number, **columns):
        session.add(Order(id=number, **columns))
        session.flush()
        enqueue(ran.append, number)

    def get(view):
        app.add_url_rule("/", "index", lambda: view(db.session) or "ok")
        return app.test_client().get("/").status_code

    yield SimpleNamespace(**locals())
    assert engine.pool.checkedout() == 0
    engine.dispose()


@pytest.fixture(params=["plain", "flask"])
def succeeds(request, shop):
    """Run `work(session)` in a transaction, and tell whether that ended well."""

    def plain(work):
        with orm.Session(shop.engine) as session:
            try:
                with transaction(session):
                    work(session)
            except (ValueError, sa.exc.SQLAlchemyError, airlock.AirlockError):
                return False
        return True

    def flask(work):
        status = shop.get(work)
        assert status in (200, 500)
        return status == 200

    return plain if request.param == "plain" else flask


def test_an_effect_sees_the_committed_row_through_another_connection(shop, succeeds, ran):
    def work(session):
        session.add(Order(id=1))
        enqueue(lambda: ran.append(shop.stored()))

    assert succeeds(work) and ran == [[1]]


def test_an_inline_effect_can_use_a_pool_of_one(shop, succeeds, ran):
    def effect():
        with shop.engine.connect() as connection:
            ran.append(connection.scalar(sa.select(sa.func.count(Order.id))))

    assert succeeds(lambda session: shop.place(session, 7) or enqueue(effect))
    assert ran == [7, 1]


def test_an_error_rolls_back_and_discards(shop, succeeds, ran):
    assert not succeeds(lambda session: shop.place(session, 1) or fail())
    assert ran == shop.stored() == []


def test_a_constraint_that_fails_at_commit_runs_no_effect(shop, succeeds, ran, ends):
    assert not succeeds(lambda session: shop.place(session, 1, parent=99))
    assert ran == shop.stored() == []
    assert ends.dropped == [(1, "discarded: IntegrityError")]


@pytest.mark.parametrize("nest", [transaction, lambda session: session.begin_nested()])
def test_a_savepoint_dispatches_nothing_early_and_drops_only_its_own(shop, succeeds, ran, nest):
    def work(session):
        with nest(session):
            shop.place(session, 1)
        assert ran == shop.stored() == []
        with contextlib.suppress(ValueError), nest(session):
            shop.place(session, 2)
            with nest(session):
                shop.place(session, 3)
            fail()
        with contextlib.suppress(sa.exc.IntegrityError), nest(session):
            shop.place(session, 4, code=4)
            shop.place(session, 5, code=4)
        shop.place(session, 6)

    assert succeeds(work) and ran == shop.stored() == [1, 6]


def test_an_error_that_aborts_the_transaction_and_is_swallowed_fails_it(shop, succeeds, ran):
    def work(session):
        shop.place(session, 1)
        with contextlib.suppress(sa.exc.IntegrityError):
            session.execute(sa.insert(Order).values(id=1))

    assert not succeeds(work) and ran == shop.stored() == []


def test_the_codes_own_commit_of_an_aborted_transaction_counts_as_a_rollback(shop, succeeds, ran):
    def work(session):
        shop.place(session, 1)
        with contextlib.suppress(sa.exc.IntegrityError):
            session.execute(sa.insert(Order).values(id=1))
        session.commit()
        shop.place(session, 2)

    assert succeeds(work) and ran == shop.stored() == [2]


@pytest.mark.newest  # SQLAlchemy 1.4.0 has no scoped_session.get().
def test_read_only_work_dispatches(succeeds, ran):
    assert succeeds(lambda session: enqueue(ran.append, session.get(Order, 1)))
    assert ran == [None]


def test_work_that_never_touches_the_database_opens_no_connection(shop, succeeds, ran):
    event.listen(shop.engine, "checkout", lambda *args: ran.append("connection"))
    assert succeeds(lambda session: enqueue(ran.append, 1)) and ran == [1]


def test_own_commits_keep_working_and_dispatch_nothing_early(shop, succeeds, ran):
    def work(session):
        with session.begin():
            shop.place(session, 1)
        shop.place(session, 2)
        session.commit()
        assert (ran, shop.stored()) == ([], [1, 2])
        enqueue(ran.append, 3)

    assert succeeds(work) and ran == [1, 2, 3]


def test_an_error_after_an_own_commit_discards_with_a_warning(shop, succeeds, ran, caplog):
    assert not succeeds(lambda session: shop.place(session, 1) or session.commit() or fail())
    assert (ran, shop.stored()) == ([], [1])
    assert "Effect append dropped" in caplog.text


@pytest.mark.parametrize("undo", ["rollback", "close"])
def test_undoing_drops_what_was_enqueued_since_the_last_commit(shop, succeeds, ran, undo):
    def work(session):
        with scope():
            shop.place(session, 1)
            session.commit()
            shop.place(session, 2)
        with scope():
            shop.place(session, 3)
            getattr(session, undo)()
            shop.place(session, 4)

    assert succeeds(work) and ran == shop.stored() == [1, 4]


def test_a_rollback_with_nothing_begun_drops_too(succeeds, ran, ends):
    assert succeeds(lambda session: enqueue(ran.append, 1) or session.rollback())
    assert (ran, ends.dropped) == ([], [(1, "rollback")])


def test_a_job_belongs_to_the_work_that_submitted_it(succeeds, ran):
    def work(session):
        before = airlock.spawn(enqueue, ran.append, "before")
        savepoint = session.begin_nested()
        inside = airlock.spawn(enqueue, ran.append, "inside")
        savepoint.rollback()
        gevent.joinall([before, inside])

    assert succeeds(work) and ran == ["before"]


@pytest.mark.newest  # In SQLAlchemy 1.4, that commit ends only the savepoint.
def test_an_inner_transaction_that_commits_by_itself_and_then_fails(shop, succeeds, ran):
    def work(session):
        shop.place(session, 1)
        with contextlib.suppress(ValueError), transaction(session):
            session.commit()
            shop.place(session, 2)
            fail()

    assert succeeds(work) and ran == shop.stored() == [1]


def test_orm_events_of_the_final_flush_can_enqueue(succeeds, ran):
    def work(session):
        real = session() if callable(session) else session
        event.listen(real, "after_flush", lambda *args: enqueue(ran.append, "hook"))
        session.add(Order(id=1))

    assert succeeds(work) and ran == ["hook"]


def test_after_a_good_commit_effects_run_though_a_listener_raises(shop, succeeds, ran):
    def work(session):
        event.listen(session() if callable(session) else session, "after_commit", fail)
        shop.place(session, 1)

    assert not succeeds(work) and ran == shop.stored() == [1]


def test_a_kill_rolls_back_and_leaves_the_session_as_it_was(shop, ran):
    with orm.Session(shop.engine) as session:
        with pytest.raises(gevent.GreenletExit), transaction(session):
            shop.place(session, 1)
            raise gevent.GreenletExit
        assert session.info == {} and "rollback" not in vars(session)
        with transaction(session):
            shop.place(session, 2)
    assert ran == shop.stored() == [2]


def test_a_session_shared_with_another_greenlets_transaction_is_refused(shop):
    with orm.Session(shop.engine) as session, transaction(session):
        with pytest.raises(airlock.UsageError, match="own Session"):
            gevent.spawn(transaction(session).__enter__).get()


def test_a_request_with_an_error_status_is_rolled_back(shop, ran):
    assert shop.get(lambda session: shop.place(session, 1) or ("no", 409)) == 409
    assert ran == shop.stored() == []


def test_should_flush_decides_the_commit_too(shop, ran):
    shop.extension.should_flush(lambda response: response.status_code == 402)
    assert shop.get(lambda session: shop.place(session, 1) or ("pay", 402)) == 402
    assert ran == shop.stored() == [1]


def test_an_after_request_that_raises_prevents_the_commit(shop, ran):
    shop.app.after_request(fail)
    assert shop.get(lambda session: shop.place(session, 1)) == 500
    assert ran == shop.stored() == []


def test_a_teardown_that_raises_after_the_commit_does_not_stop_the_effects(shop, ran):
    shop.app.teardown_request(fail)
    with pytest.raises(ValueError):
        shop.get(lambda session: shop.place(session, 1))
    assert ran == shop.stored() == [1]


def test_a_propagated_exception_rolls_back(shop, ran):
    shop.app.testing = True
    with pytest.raises(ValueError):
        shop.get(lambda session: shop.place(session, 1) or fail())
    assert ran == shop.stored() == []


def test_a_session_replaced_during_the_request_fails_it(shop, ran):
    assert shop.get(lambda session: session.remove() or shop.place(session, 1)) == 500
    assert ran == shop.stored() == []


@pytest.mark.newest  # SQLAlchemy 1.4.0 has no scoped_session.get().
def test_pool_jobs_have_their_own_sessions_and_return_their_connections(shop):
    sessions, late = [], []

    def job(_=None):
        sessions.append(shop.db.session())
        shop.db.session.get(Order, 1)

    def view(session):
        sessions.append(session())
        airlock.Pool(1).map(job, range(3))
        late.append(airlock.spawn(job))

    assert shop.get(view) == 200
    late[0].get()
    assert len(set(sessions)) == 5 and shop.engine.pool.checkedout() == 0


@pytest.mark.parametrize("session", [orm.Session(), orm.sessionmaker()])
def test_a_session_that_is_not_per_request_is_refused(session):
    with pytest.raises(TypeError, match=r"db\.session"):
        Airlock(session=session)
