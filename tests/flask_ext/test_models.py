"""An effect gets the row that was passed, or it fails with an error that says why."""

import copy
import functools
import ipaddress
import json
import pickle
import random

import flask
import pytest
import sqlalchemy as sa
from sqlalchemy import orm
from sqlalchemy.ext.horizontal_shard import ShardedSession

import airlock_green as airlock
from airlock_green import UsageError, enqueue

both_ways = pytest.mark.parametrize("outbox", [False, True], ids=["inline", "outbox"])
on_servers = pytest.mark.parametrize(
    "any_database_url",
    [pytest.param(name, marks=pytest.mark.slow) for name in ("postgresql", "mariadb")],
    indirect=True,
)


def run(engine, *statements):
    with engine.begin() as connection:
        for statement in statements:
            connection.exec_driver_sql(statement)


def with_show(shop):
    """Add the effect `show`, which sends the note of an order."""
    shop.show = shop.task(lambda order: shop.sent.append(order.note), "show")
    return shop


def database_with_an_order(shop, url, note):
    engine = sa.create_engine(url)
    shop.Order.__table__.create(engine, checkfirst=True)
    if note:
        run(engine, f"INSERT INTO orders VALUES (1, '{note}')")
    return engine


def why_it_failed(shop, caplog):
    assert shop.deliver() == []
    return shop.outbox.dead_letters()[0].error if shop.outbox else caplog.text


@pytest.fixture
def archive_url(tmp_path):
    return f"sqlite:///{tmp_path}/archive.db"


@both_ways
@pytest.mark.parametrize("how", ["method", "partial", "list", "set", "dict", "g", "list on g"])
def test_a_model_is_loaded_however_it_reaches_the_effect(make_shop, outbox, how):
    shop = make_shop(outbox=outbox, commit=False, config={"AIRLOCK_CARRY": ["orders"]})
    by_id = orm.collections.attribute_mapped_collection("id")

    class Customer(shop.db.Model):
        id = sa.Column(sa.ForeignKey("orders.id"), primary_key=True)
        as_list = orm.relationship(shop.Order, uselist=True, viewonly=True)
        as_set = orm.relationship(shop.Order, uselist=True, viewonly=True, collection_class=set)
        as_dict = orm.relationship(shop.Order, uselist=True, viewonly=True, collection_class=by_id)

        @shop.task
        def thank(self):
            show(self.as_list)

    @shop.task
    def show(orders=None):
        orders = orders or flask.g.orders
        orders = [orders] if isinstance(orders, shop.Order) else orders
        (order,) = orders.values() if isinstance(orders, dict) else orders
        shop.mail((order.note, order in shop.session))

    def view():
        order = shop.add(1)
        shop.session.add(customer := Customer(id=1))
        shop.session.flush()
        if how.endswith("g"):
            flask.g.orders = order if how == "g" else customer.as_list
            enqueue(show)
        elif how in ("method", "partial"):
            enqueue(customer.thank if how == "method" else functools.partial(show, orders=order))
        else:
            enqueue(show, getattr(customer, f"as_{how}"))
        order.note = "gift"
        shop.session.commit()

    Customer.__table__.create(shop.engine)
    assert shop.get(view).status_code == 200
    assert shop.deliver() == [("gift", True)]


@both_ways
@pytest.mark.parametrize("how", ["open session", "closed session", "one query", "filtered query"])
def test_a_row_of_another_bind_is_loaded_from_that_bind(make_shop, archive_url, outbox, how):
    shop = make_shop(outbox=outbox, config={"SQLALCHEMY_BINDS": {"archive": archive_url}})
    database_with_an_order(shop, archive_url, "archived")
    run(shop.engine, "INSERT INTO orders VALUES (1, 'live')")

    @shop.task
    def show(order):
        orm.object_session(order).expire(order)  # It stays with its database after that too.
        shop.mail(order.note)

    def view():
        engine = shop.app.extensions["airlock.host"].binds()["archive"]
        if how.endswith("query"):
            query, where = sa.select(shop.Order), {"bind": engine}
            return enqueue(show, shop.session.execute(query, bind_arguments=where).scalar_one())
        with orm.Session(engine) as session:
            order = session.get(shop.Order, 1)
            if how == "open session":
                return enqueue(show, order)
        return enqueue(show, order)

    if how == "filtered query":
        sa.event.listen(shop.session, "do_orm_execute", lambda state: None)
    if how.endswith("query") and sa.__version__.startswith("1."):
        # Flask-SQLAlchemy 2 takes no bind for a query.
        shop.session.session_factory.class_.get_bind = orm.Session.get_bind
    assert shop.get(view).status_code == 200 and shop.deliver() == ["archived"]


@both_ways
def test_a_change_to_a_row_of_another_bind_is_not_lost_in_silence(
    make_shop, archive_url, outbox, caplog
):
    shop = make_shop(outbox=outbox, config={"SQLALCHEMY_BINDS": {"archive": archive_url}})
    database_with_an_order(shop, archive_url, "archived")
    mark = shop.task(lambda order: setattr(order, "note", "sent") or shop.session.commit(), "mark")

    def view():
        with orm.Session(shop.app.extensions["airlock.host"].binds()["archive"]) as session:
            enqueue(mark, session.get(shop.Order, 1))

    shop.get(view)
    shop.deliver()
    assert "that change is lost" in caplog.text


@both_ways
def test_a_row_of_an_unknown_engine_is_not_swapped_for_its_namesake(
    make_shop, archive_url, outbox, caplog
):
    shop = with_show(make_shop(outbox=outbox))
    archive = database_with_an_order(shop, archive_url, "archived")
    run(shop.engine, "INSERT INTO orders VALUES (1, 'live')")

    def view():
        with orm.Session(archive) as session:
            order = session.get(shop.Order, 1)
        enqueue(shop.show, order)

    assert shop.get(view).status_code == (500 if outbox else 200)
    assert shop.deliver() == [] and "tenant" in caplog.text and "key" in caplog.text


def own_session(shop_holder, cls, **options):
    """A scoped session of the app's own class, which ends with each app context."""
    session = orm.scoped_session(
        orm.sessionmaker(class_=cls, **options), lambda: id(flask.g._get_current_object())
    )
    shop = with_show(shop_holder(session=session))
    shop.app.teardown_appcontext(lambda error: session.remove())
    shop.session = session
    return shop


@both_ways
@pytest.mark.parametrize("carried", [False, True], ids=["plain", "carried"])
def test_a_tenant_with_a_database_of_its_own(make_shop, archive_url, outbox, carried, caplog):
    class Routing(orm.Session):
        def get_bind(self, mapper=None, clause=None):
            return acme if mapper is not None and flask.g.get("tenant") else shop.engine

    config = {"AIRLOCK_CARRY": ["tenant"] * carried}
    shop = own_session(functools.partial(make_shop, outbox=outbox, config=config), Routing)
    acme = database_with_an_order(shop, archive_url, "of acme")
    run(shop.engine, "INSERT INTO orders VALUES (1, 'of nobody')")

    def view():
        flask.g.tenant = "acme"
        enqueue(shop.show, shop.session().get(shop.Order, 1))

    assert shop.get(view).status_code == 200
    if carried:
        assert shop.deliver() == ["of acme"]
    else:
        assert "Carry the tenant" in why_it_failed(shop, caplog)


@both_ways
@pytest.mark.parametrize("is_new", [False, True])
def test_a_row_is_loaded_from_its_shard(make_shop, archive_url, outbox, is_new):
    everywhere = lambda *args, **kwargs: ["east", "west"]  # noqa: E731
    by_key = "id_chooser" if sa.__version__.startswith("1.") else "identity_chooser"
    shards, choosers = {}, {by_key: everywhere, "execute_chooser": everywhere}
    shop = own_session(
        functools.partial(make_shop, outbox=outbox),
        ShardedSession,
        shards=shards,
        shard_chooser=lambda mapper, instance, clause=None: "west" if instance else "east",
        **choosers,
    )
    shards["east"] = database_with_an_order(shop, archive_url, "east")
    shards["west"] = database_with_an_order(shop, shop.engine.url, None if is_new else "west")

    def view():
        if is_new:
            shop.session.add(order := shop.Order(id=1, note="west"))
        else:
            order = shop.session.query(shop.Order).filter_by(note="west").one()
        enqueue(shop.show, order)

    assert shop.get(view).status_code == 200 and shop.deliver() == ["west"]


@both_ways
@pytest.mark.parametrize("router", ["get_bind", "listener"])
@pytest.mark.parametrize("replica_has", [None, "stale"])
def test_a_replica_that_lags_is_not_asked(make_shop, archive_url, outbox, router, replica_has):
    class Routing(orm.Session):
        def get_bind(self, mapper=None, clause=None, bind=None):
            reads = mapper is not None and not self._flushing and router == "get_bind"
            return bind or (replica if reads else shop.engine)

    shop = own_session(functools.partial(make_shop, outbox=outbox), Routing)
    replica = database_with_an_order(shop, archive_url, replica_has)
    if router == "listener":
        to_the_replica = lambda state: state.bind_arguments.update(bind=replica)  # noqa: E731
        sa.event.listen(shop.session, "do_orm_execute", to_the_replica)

    def view():
        shop.session.add(order := shop.Order(id=1, note="fresh"))
        enqueue(shop.show, order)

    assert shop.get(view).status_code == 200 and shop.deliver() == ["fresh"]


@both_ways
@pytest.mark.parametrize("filtering", ["criteria", "where"])
def test_a_soft_delete_filter_hides_no_row_that_was_passed(
    make_shop, any_database_url, outbox, filtering
):
    shop = make_shop(any_database_url, outbox=outbox)
    visible = shop.Order.note != "deleted"

    @sa.event.listens_for(shop.session, "do_orm_execute")
    def hide(state):
        if state.is_select and filtering == "where":
            state.statement = state.statement.where(visible)
        elif state.is_select:
            state.statement = state.statement.options(orm.with_loader_criteria(shop.Order, visible))

    @shop.task
    def goodbye(order):
        shop.mail((order.note, len(shop.session.query(shop.Order).all())))

    def view():
        order = shop.add(1)
        order.note = "deleted"
        enqueue(goodbye, order)

    shop.get(view)
    assert shop.deliver() == [("deleted", 0)]  # The effect's own queries are filtered as ever.


@both_ways
def test_no_transaction_is_open_while_the_effect_runs(make_shop, any_database_url, outbox):
    shop = make_shop(any_database_url, outbox=outbox)

    @shop.task
    def upload(order):
        shop.mail((order.note, shop.session().in_transaction()))
        order.note = "uploaded"
        shop.session.commit()

    def view():
        order = shop.add(1)
        order.note = "new"
        enqueue(upload, order)

    shop.get(view)
    assert shop.deliver() == [("new", False)]
    with shop.other.connect() as connection:
        assert connection.exec_driver_sql("SELECT note FROM orders").scalar() == "uploaded"


@both_ways
@pytest.mark.parametrize("commit", [False, True])
def test_asking_for_the_schema_after_a_commit_leaves_no_trace(
    make_shop, any_database_url, outbox, commit
):
    shop = with_show(make_shop(any_database_url, outbox=outbox, commit=commit))

    def view():
        order = shop.add(1)
        order.note = "paid"
        enqueue(shop.mail, "before")
        shop.session.commit()
        enqueue(shop.show, order)
        assert not shop.session().in_transaction()

    assert shop.get(view).status_code == 200
    assert sorted(shop.deliver()) == ["before", "paid"]


@pytest.fixture
def tenants(make_shop, any_database_url):
    """A shop in which the default schema and `shop.acme` each have an order 1."""

    def make(selecting, **options):
        shop = with_show(make_shop(any_database_url, **options))
        shop.acme = acme = f"acme_{shop.engine.url.database}"
        run(
            shop.engine,
            f"CREATE SCHEMA {acme}",
            f"CREATE TABLE {acme}.orders (id integer PRIMARY KEY, note varchar(50))",
            f"INSERT INTO {acme}.orders VALUES (1, 'of acme')",
            "INSERT INTO orders VALUES (1, 'of nobody')",
        )

        def choosing(lasting="LOCAL"):
            tenant = flask.g.get("tenant") if flask.has_app_context() else None
            if shop.engine.name == "postgresql":
                return f"SET {lasting} search_path TO {tenant or 'public'}"
            return f"USE {tenant or shop.engine.url.database}"

        def switch_to(tenant):
            flask.g.tenant = tenant
            if selecting == "by hand":
                shop.session.execute(sa.text(choosing()))
            else:
                shop.session.commit()

        shop.switch_to = switch_to

        @sa.event.listens_for(shop.session, "after_begin")
        def choose_schema(session, transaction, connection):
            if selecting == "connection":
                connection.exec_driver_sql(choosing())

        def choose_unseen(driver, record, proxy):
            driver.cursor().execute(choosing("SESSION"))

        if selecting == "checkout":
            sa.event.listen(shop.engine, "checkout", choose_unseen)

        @sa.event.listens_for(shop.session, "do_orm_execute")
        def translate(state):
            if selecting == "statement" and flask.g.get("tenant"):
                state.update_execution_options(schema_translate_map={None: flask.g.tenant})

        return shop

    return make


@on_servers
@both_ways
@pytest.mark.parametrize("carried", [False, True], ids=["plain", "carried"])
@pytest.mark.parametrize("selecting", ["connection", "statement", "checkout"])
def test_a_tenant_with_a_schema_of_its_own(tenants, outbox, carried, selecting, caplog):
    shop = tenants(selecting, outbox=outbox, config={"AIRLOCK_CARRY": ["tenant"] * carried})

    def view():
        flask.g.tenant = shop.acme
        enqueue(shop.show, shop.session().get(shop.Order, 1))

    assert shop.get(view).status_code == 200
    if carried:
        assert shop.deliver() == ["of acme"]
    else:
        error = why_it_failed(shop, caplog)
        assert f"is in the schema '{shop.acme}'" in error and "Carry the tenant" in error


@on_servers
@both_ways
@pytest.mark.parametrize("where", ["job", "after_commit", "closed"])
def test_where_the_schema_cannot_be_asked_for_a_namesake_is_not_risked(
    tenants, outbox, where, caplog
):
    shop = tenants("connection", outbox=outbox, commit=False)

    def view():
        flask.g.tenant = shop.acme
        order = shop.session().get(shop.Order, 1)
        if where == "job":
            airlock.spawn(enqueue, shop.show, order).get()
        elif where == "after_commit":
            sa.event.listen(shop.session(), "after_commit", lambda _: enqueue(shop.show, order))
            shop.session.commit()
        else:
            shop.session.close()
            enqueue(shop.show, order)

    assert shop.get(view).status_code == 200
    assert "Several schemas have a table orders" in why_it_failed(shop, caplog)
    run(shop.engine, f"ALTER TABLE {shop.acme}.orders RENAME COLUMN note TO other")
    if shop.engine.name != "postgresql":
        return  # The databases of other tests have that table too.
    shop.acme = "public"
    shop.get(view)
    assert shop.deliver() == ["of nobody"]  # A table with other columns raises no doubt.


@on_servers
def test_a_streamed_result_survives_an_enqueue_of_its_rows(make_shop, any_database_url):
    shop = with_show(make_shop(any_database_url, commit=False))
    run(shop.engine, "INSERT INTO orders VALUES (1, 'a'), (2, 'b'), (3, 'c'), (4, 'd')")

    def view():
        for order in shop.session.query(shop.Order).order_by(shop.Order.id).yield_per(1):
            enqueue(shop.show, order)

    assert shop.get(view).status_code == 200 and shop.sent == list("abcd")


@pytest.mark.parametrize("is_deleted_first", [False, True])
def test_a_row_that_is_being_deleted_gives_one_warning(make_shop, caplog, is_deleted_first):
    shop = with_show(make_shop(outbox=True))
    run(shop.engine, "INSERT INTO orders VALUES (1, 'old')")

    def view():
        order = shop.session().get(shop.Order, 1)
        if is_deleted_first:
            shop.session.delete(order)
        enqueue(shop.show, order)
        assert ("is being deleted" in caplog.text) is is_deleted_first
        shop.session.delete(order)

    assert shop.get(view).status_code == 200 and caplog.text.count("is being deleted") == 1


@pytest.mark.parametrize("key", ["given", "default", "stored"])
def test_a_key_that_cannot_be_stored_raises_at_the_enqueue_line(make_shop, key):
    shop, address = make_shop(outbox=True), ipaddress.ip_address("192.0.2.1")

    class Address(sa.TypeDecorator):
        impl, cache_ok = sa.String(40), True

        def process_bind_param(self, value, dialect):
            return str(value)

    class Server(shop.db.Model):
        id = sa.Column(Address, primary_key=True, default=lambda: address)

    Server.__table__.create(shop.engine)
    with shop.airlock.unit():
        shop.session.add(server := Server() if key == "default" else Server(id=address))
        if key == "stored":
            shop.session.flush()
        with pytest.raises(UsageError, match="Server, and its key is of type IPv4Address"):
            enqueue(shop.mail, server)


def test_the_origin_is_a_hint_beside_a_reference_of_format_2(make_shop, tmp_path):
    shop = with_show(make_shop(outbox=True))
    run(shop.engine, "INSERT INTO orders VALUES (1, 'gift')")
    shop.get(lambda: enqueue(shop.show, shop.session().get(shop.Order, 1)))
    with shop.engine.begin() as connection:
        row = connection.exec_driver_sql("SELECT version, payload FROM airlock_outbox").one()
        payload = json.loads(row.payload)
        assert payload["args"][0].pop("origin") == {"bind": "", "database": "outbox", "schema": ""}
        assert payload["args"] == [{"$": "model", "v": ["Order", "orders", [1]]}]
        assert row.version == 2 and tmp_path.name not in row.payload
        connection.exec_driver_sql("UPDATE airlock_outbox SET payload = ?", (json.dumps(payload),))
    assert shop.deliver() == ["gift"]  # A row without it loads too.


def test_a_carrier_of_the_apps_own_cannot_save_a_model(make_shop):
    shop = make_shop(outbox=True)
    shop.airlock.carry("order", lambda: shop.add(1), print)
    with shop.airlock.unit(), pytest.raises(UsageError, match="only be an argument"):
        enqueue(shop.mail, 1)


@both_ways
def test_the_apps_filters_still_apply_to_a_models_relationships(make_shop, outbox):
    shop = make_shop(outbox=outbox)

    class Person(shop.db.Model):
        id = sa.Column(sa.Integer, primary_key=True)
        kind = sa.Column(sa.String(9))
        boss_id = sa.Column(sa.ForeignKey("person.id"))
        is_deleted = sa.Column(sa.Boolean, default=False)
        staff = orm.relationship("Person", lazy="selectin", join_depth=1, foreign_keys=boss_id)
        __mapper_args__ = {"polymorphic_on": kind, "polymorphic_identity": "person"}  # noqa: RUF012

    class Boss(Person):
        id = sa.Column(sa.ForeignKey("person.id"), primary_key=True)
        title = sa.Column(sa.String(9))
        __mapper_args__ = {"polymorphic_identity": "boss", "inherit_condition": id == Person.id}  # noqa: RUF012

    @sa.event.listens_for(shop.session, "do_orm_execute")
    def hide(state):
        if state.is_select and not (state.is_column_load or state.is_relationship_load):
            visible = orm.with_loader_criteria(Person, Person.is_deleted == sa.false())
            state.statement = state.statement.options(visible)

    def view():
        staff = [Person(id=2), Person(id=3, is_deleted=True)]
        shop.session.add(boss := Boss(id=1, title="chief", staff=staff))
        enqueue(show, boss)

    @shop.task
    def show(boss):
        assert boss.title == "chief" and not shop.session().in_transaction()
        shop.mail((boss.title, [each.id for each in boss.staff]))

    shop.db.metadata.create_all(shop.engine)
    assert shop.get(view).status_code == 200 and shop.deliver() == [("chief", [2])]


@on_servers
@both_ways
@pytest.mark.parametrize("carried", [False, True], ids=["plain", "carried"])
def test_a_tenant_with_an_engine_that_translates_schemas(tenants, outbox, carried, caplog):
    shop = tenants("engine", outbox=outbox, config={"AIRLOCK_CARRY": ["tenant"] * carried})
    of_acme = shop.engine.execution_options(schema_translate_map={None: shop.acme})

    def get_bind(session, *args, **kwargs):
        return of_acme if flask.g.get("tenant") else shop.engine

    def view():
        flask.g.tenant = shop.acme
        enqueue(shop.show, shop.session().get(shop.Order, 1))

    shop.session.session_factory.class_.get_bind = get_bind
    assert shop.get(view).status_code == 200
    if carried:
        assert shop.deliver() == ["of acme"]
    else:
        assert "Carry the tenant" in why_it_failed(shop, caplog)


@both_ways
def test_a_caught_error_on_a_read_does_not_cost_a_models_effect(
    make_shop, any_database_url, outbox
):
    shop = with_show(make_shop(any_database_url, outbox=outbox, commit=False))
    run(shop.engine, "INSERT INTO orders VALUES (1, 'gift')")

    def view():
        order = shop.session().get(shop.Order, 1)
        with pytest.raises(sa.exc.DBAPIError):
            shop.session.execute(sa.text("SELECT * FROM missing"))
        enqueue(shop.show, order)

    assert shop.get(view).status_code == 200 and shop.deliver() == ["gift"]


def test_many_models_cost_one_question_at_the_enqueue_line(make_shop, database_url):
    shop, statements = make_shop(database_url, outbox=True), []
    count = shop.task(lambda orders: shop.mail(len(orders)), "count")

    def view():
        orders = [shop.add(number) for number in range(20)]
        shop.session.flush()
        sa.event.listen(shop.engine, "before_cursor_execute", lambda *a: statements.append(a[2]))
        enqueue(count, orders)

    assert shop.get(view).status_code == 200
    assert sum("c.oid = to_regclass(%s" in each for each in statements) == (
        shop.engine.name != "sqlite"
    )
    assert shop.deliver() == [20]


@on_servers
@both_ways
@pytest.mark.parametrize(
    ("selecting", "writes"), [("connection", False), ("connection", True), ("checkout", True)]
)
def test_a_tenants_model_can_be_passed_after_its_commit(tenants, outbox, selecting, writes):
    shop = tenants(selecting, outbox=outbox, commit=False, config={"AIRLOCK_CARRY": ["tenant"]})

    def view():
        flask.g.tenant = shop.acme
        order = shop.session().get(shop.Order, 1)
        if writes:
            shop.add(2)
        shop.session.commit()
        enqueue(shop.show, order)

    assert shop.get(view).status_code == 200 and shop.deliver() == ["of acme"]


@on_servers
@pytest.mark.parametrize("is_new", [False, True], ids=["loaded", "inserted"])
@pytest.mark.parametrize(
    ("selecting", "outbox"),
    [("by hand", False), ("by hand", True), ("connection", False), ("checkout", True)],
)
def test_a_change_of_tenant_before_the_enqueue_line_swaps_no_row(
    tenants, outbox, is_new, selecting, caplog
):
    shop = tenants(selecting, outbox=outbox, commit=False, config={"AIRLOCK_CARRY": ["tenant"]})
    if is_new:
        run(shop.engine, f"DELETE FROM {shop.acme}.orders")

    def view():
        shop.switch_to(shop.acme)
        order = shop.add(1) if is_new else shop.session().get(shop.Order, 1)
        shop.session.flush()
        shop.switch_to(None)
        enqueue(shop.show, order)
        shop.session.commit()

    assert shop.get(view).status_code == 200
    expected = f"is in the schema '{shop.acme}'" if is_new else "Several schemas have a table"
    assert expected in why_it_failed(shop, caplog)


@on_servers
@both_ways
def test_a_loop_over_tenants_passes_each_its_own_row(tenants, outbox):
    config = {"AIRLOCK_CARRY": ["tenant"]}
    shop = tenants("connection", outbox=outbox, commit=False, config=config)

    def view():
        for tenant in (shop.acme, None):
            shop.switch_to(tenant)
            enqueue(shop.show, shop.session().get(shop.Order, 1))  # It is one instance both times.

    assert shop.get(view).status_code == 200 and shop.deliver() == ["of acme", "of nobody"]


@on_servers
@both_ways
def test_a_namesake_does_not_trouble_an_app_that_chooses_no_schema(tenants, outbox):
    shop = tenants("never", outbox=outbox, commit=False)

    def view():
        order = shop.session().get(shop.Order, 1)
        shop.session.commit()
        enqueue(shop.show, order)

    for _ in range(2):
        assert shop.get(view).status_code == 200
    assert shop.deliver() == ["of nobody"] * 2


@on_servers
@pytest.mark.parametrize("selecting", ["never", "connection"])
def test_only_a_tenants_write_costs_a_question_when_nothing_is_enqueued(
    tenants, selecting, monkeypatch
):
    shop, questions = tenants(selecting), []
    monkeypatch.setattr(
        "airlock_green.db._models.schemas.ask", lambda *args: questions.append(args) or []
    )
    shop.get(lambda: shop.session().get(shop.Order, 1).note)
    assert questions == []
    shop.get(lambda: shop.add(2).note)
    assert len(questions) == (selecting == "connection")


@both_ways
def test_a_change_of_database_before_the_enqueue_line_swaps_no_row(make_shop, archive_url, outbox):
    class Routing(orm.Session):
        def get_bind(self, mapper=None, clause=None):
            return acme if mapper is not None and flask.g.get("tenant") else shop.engine

    config = {"SQLALCHEMY_BINDS": {"acme": archive_url}}
    shop = own_session(functools.partial(make_shop, outbox=outbox, config=config), Routing)
    database_with_an_order(shop, archive_url, "of acme")
    run(shop.engine, "INSERT INTO orders VALUES (1, 'of nobody')")
    acme = shop.app.extensions["airlock.host"].binds()["acme"]

    def view():
        flask.g.tenant = "acme"
        order = shop.session().get(shop.Order, 1)
        flask.g.tenant = None
        enqueue(shop.show, order)

    assert shop.get(view).status_code == 200 and shop.deliver() == ["of acme"]


@both_ways
@pytest.mark.parametrize("router", ["random", "sticky", "listener"])
def test_a_row_that_was_read_from_a_replica_is_loaded_from_the_primary(
    make_shop, tmp_path, outbox, router
):
    class Routing(orm.Session):
        def get_bind(self, mapper=None, clause=None, bind=None):
            if self._flushing and router == "sticky":
                self.info["has_written"] = True
            writes = mapper is None or self._flushing or self.info.get("has_written")
            return bind or (shop.engine if writes or router == "listener" else choose(replicas))

    shop = own_session(functools.partial(make_shop, outbox=outbox), Routing)
    replicas = [database_with_an_order(shop, f"sqlite:///{tmp_path}/{n}.db", "stale") for n in "ab"]
    choose = random.Random(1).choice
    run(shop.engine, "INSERT INTO orders VALUES (1, 'fresh')")
    if router == "listener":
        to_a_replica = lambda state: state.bind_arguments.update(bind=replicas[0])  # noqa: E731
        sa.event.listen(shop.session, "do_orm_execute", to_a_replica)

    def view():
        order = shop.session().get(shop.Order, 1)
        shop.add(2)
        shop.session.flush()
        enqueue(shop.show, order)

    assert shop.get(view).status_code == 200 and shop.deliver() == ["fresh"]


@orm.registry().mapped
class Cached:
    __table__ = sa.Table("orders", sa.MetaData(), sa.Column("id", sa.Integer, primary_key=True))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda row: pickle.loads(pickle.dumps(row))])
def test_a_model_can_still_be_pickled_and_copied(make_shop, duplicate):
    shop = make_shop()
    run(shop.engine, "INSERT INTO orders VALUES (1, 'gift')")
    show = lambda row: shop.mail((row.id, row in shop.session))  # noqa: E731
    shop.get(lambda: enqueue(show, duplicate(shop.session().get(Cached, 1))))
    assert shop.sent == [(1, True)]
