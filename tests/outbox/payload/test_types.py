"""Arguments beyond plain data: text that is not quite `str`, codecs, and models."""

import enum
import uuid
from dataclasses import astuple, dataclass
from decimal import Decimal

import pytest
import sqlalchemy as sa
from flask_babel import LazyString, lazy_gettext
from markupsafe import Markup
from sqlalchemy import orm

from airlock_green import UsageError, enqueue, scope
from airlock_green.db import transaction
from airlock_green.outbox import Outbox
from tests.outbox.helpers import only_on
from tests.support import fail

Plan = enum.StrEnum("Plan", ["free"])
Level = enum.IntEnum("Level", ["low"])
Colour = enum.Enum("Colour", ["red"])


class Mixed(str, enum.Enum):  # noqa: UP042
    A = "a"


@dataclass(frozen=True)
class Money:
    amount: Decimal
    colour: Colour


def test_text_and_numbers_of_other_classes_arrive_plain_and_in_format_1(
    outbox, store, note, ran, sql
):
    store(
        (note, [Plan.free, Mixed.A, Level.low, Markup("<b>"), lazy_gettext("Hi"), {Plan.free: 1}])
    )
    assert sql("SELECT version FROM airlock_outbox") == [(1,)]
    outbox.relay(once=True)
    assert repr(ran) == repr([["free", "a", 1, "<b>", "Hi", {"free": 1}]])


@only_on("sqlite")
def test_a_lazy_string_says_what_it_said_at_the_enqueue_line(outbox, note, ran):
    greetings = ["Hello", "Hallo"]
    with scope(executor=outbox):
        enqueue(note, {"subject": [LazyString(lambda: greetings[-1])]})
        greetings.pop()  # As the request's locale is gone by the flush.
    outbox.relay(once=True)
    assert ran == [{"subject": ["Hallo"]}]


@only_on("sqlite")
def test_a_bad_argument_is_refused_at_the_enqueue_line_of_a_nested_scope(outbox, note):
    with scope(executor=outbox), scope(), pytest.raises(UsageError, match="of type object"):
        enqueue(note, object())


def test_sets_and_codecs_come_back_wherever_they_stand(outbox, store, note, ran, sql):
    outbox.codec(Money, "money", astuple, lambda parts: Money(*parts))
    outbox.codec(Colour, "colour", lambda colour: colour.name, lambda name: Colour[name])
    outbox.codec(Markup, "markup", str.__str__, Markup)
    price = Money(Decimal("9.90"), Colour.red)
    value = [price, {price: {price}}, (frozenset({1}), set()), Markup("<b>"), {"$": "codec"}]
    store((note, value))
    ((version, payload),) = sql("SELECT version, payload FROM airlock_outbox")
    assert version == 2 and '"money"' in payload and "Money" not in payload
    outbox.relay(once=True)
    assert repr(ran) == repr([value])


@only_on("sqlite")
def test_a_row_waits_for_a_relay_that_has_its_codec(engine, outbox, store, note, ran):
    outbox.codec(complex, "old name", str, complex)
    store((note, 1j))
    relay = Outbox(engine)
    relay.task(note, name="note")
    relay.relay(once=True, backoff=0, max_attempts=2)
    (letter,) = relay.dead_letters()
    assert letter.attempts == 2 and "No codec is registered as 'old name'" in letter.error
    relay.codec(complex, "new name", str, complex)
    relay.codec(complex, "old name", str, complex)
    assert relay.retry() == relay.relay(once=True) == 1 and ran == [1j]


@only_on("sqlite")
@pytest.mark.parametrize(
    ("dump", "message"),
    [(None, "Colour.*outbox.codec"), (fail, "'colour' raise ValueError"), (lambda c: c, "itself")],
)
def test_a_value_that_no_codec_can_store_is_refused_at_the_enqueue_line(
    outbox, note, dump, message
):
    if dump:
        outbox.codec(Colour, "colour", dump, Colour)
    with scope(executor=outbox), pytest.raises(UsageError, match=message):
        enqueue(note, Colour.red)


def test_a_bad_codec_is_refused():
    outbox = Outbox("sqlite://")
    outbox.codec(complex, "taken", str, complex)
    for arguments, message in [
        ((Money, "taken", str, str), "Another codec"),
        ((dict, "dict", str, str), "by itself"),
        (("Money", "money", str, str), "class"),
        ((Money, "", str, str), "name"),
        ((Money, "money", None, str), "function"),
    ]:
        with pytest.raises((UsageError, TypeError, ValueError), match=message):
            outbox.codec(*arguments)


Base = orm.declarative_base()


class Parcel(Base):
    __tablename__ = "parcels"
    id = sa.Column(sa.Integer, primary_key=True)
    kind = sa.Column(sa.String(9))
    note = sa.Column(sa.String(9))
    __mapper_args__ = {"polymorphic_on": kind, "polymorphic_identity": "parcel"}  # noqa: RUF012


class Letter(Parcel):
    __mapper_args__ = {"polymorphic_identity": "letter"}  # noqa: RUF012


class Stamp(Base):
    __tablename__ = "stamps"
    series = sa.Column(sa.String(36), primary_key=True, default=lambda: str(uuid.uuid4()))
    colour = sa.Column(sa.Enum(Colour), primary_key=True)


class Seat(Base):
    __tablename__ = "seats"
    row = sa.Column(sa.Enum(Mixed), primary_key=True)


@pytest.fixture
def session(engine, outbox):
    Base.metadata.create_all(engine)
    with orm.Session(engine) as session:
        yield session


def test_a_model_is_loaded_again_by_its_key(outbox, session, sql, ran):
    @outbox.task
    def send(parcels, *, by):
        ran.extend([type(parcels[0]), parcels[0].note, by["stamp"].colour])

    with transaction(session, executor=outbox):
        session.add_all([letter := Letter(note="old"), stamp := Stamp(colour=Colour.red)])
        enqueue(send, [letter], by={"stamp": stamp})  # Neither has its key yet.
    sql("UPDATE parcels SET note = 'new'")
    outbox.relay(once=True)
    assert ran == [Letter, "new", Colour.red]


def test_a_key_may_be_set_to_the_value_of_an_enum_member(outbox, session, ran):
    book = outbox.task(lambda seat: ran.append(seat.row), name="book")
    with transaction(session, executor=outbox):
        session.add(seat := Seat(row="a"))
        enqueue(book, seat)
    outbox.relay(once=True)
    assert ran == [Mixed.A]


def test_a_model_that_is_gone_makes_a_dead_letter_that_says_so(outbox, session, note, sql, ran):
    with transaction(session, executor=outbox):
        session.add(parcel := Parcel(id=7))
        enqueue(note, parcel)
    sql("DELETE FROM parcels")
    outbox.relay(once=True, backoff=0)
    (letter,) = outbox.dead_letters()
    assert (letter.attempts, ran) == (1, []) and "Parcel with the key 7 is gone" in letter.error


@only_on("sqlite")
def test_a_model_of_a_database_that_the_relay_lacks_is_refused(outbox, note):
    Base.metadata.create_all(elsewhere := sa.create_engine("sqlite://"))
    with orm.Session(elsewhere) as session, scope(executor=outbox):
        session.add(parcel := Parcel(id=7))
        session.commit()
        with pytest.raises(UsageError, match="Parcel, and is in a database on which the relay"):
            enqueue(note, parcel)


@only_on("sqlite")
def test_a_name_in_a_row_is_never_imported(outbox, session, note, sql):
    with transaction(session, executor=outbox):
        session.add(parcel := Parcel(id=7))
        enqueue(note, parcel)
    renamed = "replace(replace(payload, 'Parcel', 'this.s'), 'parcels', 'this')"
    sql(f"UPDATE airlock_outbox SET payload = {renamed}")
    outbox.relay(once=True, max_attempts=1)
    assert "No model is mapped" in outbox.dead_letters()[0].error


@only_on("sqlite")
def test_a_model_that_could_not_be_loaded_is_refused(outbox, session, note):
    with transaction(session, executor=outbox):
        with pytest.raises(UsageError, match="Parcel, and is not stored"):
            enqueue(note, Parcel(id=1))
        session.add(parcel := Parcel(id=2))
        with pytest.raises(UsageError, match="only be an argument"):
            enqueue(note, 1, _dispatch_options={"for": parcel})
