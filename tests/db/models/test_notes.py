"""What it costs an app that the library notes where each row is from, and what it can tell."""

import sys

import pytest
import sqlalchemy as sa
from sqlalchemy import orm

from airlock_green import UsageError, enqueue
from airlock_green.db._models import OriginFinder, is_uncommitted, schemas
from tests.db.shop import both, play


def library_calls(work):
    calls = []
    sys.setprofile(lambda frame, *_: calls.append(frame.f_globals.get("__name__", "")))
    try:
        work()
    finally:
        sys.setprofile(None)
    return sum(name.startswith("airlock_green.db") for name in calls)


def test_loading_more_rows_takes_no_more_calls(make_shop):
    shop, counts = make_shop(commit=False), []
    with shop.engine.begin() as connection:
        connection.execute(shop.Order.__table__.insert(), [{"id": n} for n in range(50)])

    def view(size):
        query = shop.session.query(shop.Order).limit(size)
        counts.append(library_calls(query.all))

    for size in (1, 1, 50):
        shop.get(lambda size=size: view(size))
    assert counts[1] == counts[2] > 0


@pytest.mark.parametrize("options", [{}, {"prebuffer_rows": True}], ids=["lazy", "buffered"])
@pytest.mark.parametrize("how", ["expired", "populate_existing", "unread"])
def test_a_row_is_from_where_it_was_last_read(make_shop, options, how):
    shop = make_shop()
    query = sa.select(shop.Order).execution_options(**options)
    with shop.engine.connect() as connection, orm.Session(connection) as session:
        for schema in ("a", "b"):
            connection.exec_driver_sql(f"ATTACH ':memory:' AS {schema}")
            connection.exec_driver_sql(f"CREATE TABLE {schema}.orders AS SELECT 1 id, '' note")

        def read_in(schema, **more):
            translating = query.execution_options(schema_translate_map={None: schema}, **more)
            return session.execute(translating).scalars()

        def schema_of(order):
            return OriginFinder({}).note(sa.inspect(order)).origin.schema

        unread = read_in("a")
        if how == "unread":
            read_in("b")
            assert schema_of(unread.one()) == "a"
            return
        order = unread.one()
        assert schema_of(order) == "a"
        if how == "expired":
            session.expire(order)
        assert read_in("b", populate_existing=how == "populate_existing").one() is order
        session.expunge(order)
        assert schema_of(order) == "b"


@pytest.mark.slow
@pytest.mark.parametrize("any_database_url", ["postgresql", "mariadb"], indirect=True)
def test_a_checkout_listener_costs_one_question_in_a_transaction(
    make_shop, any_database_url, monkeypatch
):
    shop, questions, ask = make_shop(any_database_url, commit=False), [], schemas.ask
    models = [
        type(name, (shop.db.Model,), {"id": sa.Column(sa.Integer, primary_key=True)})
        for name in ("User", "Post", "Tag")
    ]
    with shop.app.app_context():
        shop.db.create_all()
    sa.event.listen(shop.engine, "checkout", lambda *_: None)
    monkeypatch.setattr(schemas, "ask", lambda *args: questions.append(args) or ask(*args))
    rows = [model() for model in models]

    def view():
        for row in rows:
            shop.session.add(row)
            shop.session.flush()
        shop.session.commit()

    assert shop.get(view).status_code == 200 and len(questions) == 1
    found = {OriginFinder({}).note(sa.inspect(row)).origin.schema for row in rows}
    assert found == {"public" if shop.engine.name == "postgresql" else ""}


@pytest.mark.parametrize(
    ("story", "expected"),
    [("", True), ("f", True), ("s", True), ("s k", True), ("c", False), ("c w2 f", False)],
)
def test_a_row_is_uncommitted_until_the_outermost_commit(make_shop, story, expected):
    shop = make_shop()
    with shop.app.app_context():
        order = shop.add(1)
        play(shop, story)
        assert is_uncommitted(sa.inspect(order)) is expected


@both
def test_a_model_that_is_mapped_to_no_table_is_refused(make_shop, outbox):
    shop = make_shop(outbox=outbox)
    query = sa.text("SELECT 1 AS id").columns(sa.column("id", sa.Integer)).subquery()

    class Total:
        pass

    orm.registry().map_imperatively(Total, query, primary_key=[query.c.id])

    def view():
        with pytest.raises(UsageError, match="Total: it is mapped to a query that names no table"):
            enqueue(shop.mail, shop.session.query(Total).one())

    assert shop.get(view).status_code == 200 and shop.deliver() == []
