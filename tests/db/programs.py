"""Ordinary SQLAlchemy programs. Prints what each returns or raises, and the SQL that it sends.

Its arguments are "absent", "imported" or "followed", and then the URLs of empty databases. The
library is imported only if the first argument asks for that.
"""

import contextlib
import json
import sys
import warnings

import sqlalchemy as sa
from sqlalchemy import orm

Base = orm.declarative_base()
PROGRAMS = []
program = PROGRAMS.append


class Author(Base):
    __tablename__ = "authors"
    id = sa.Column(sa.Integer, primary_key=True, autoincrement=False)
    name = sa.Column(sa.String(20), unique=True)
    update = sa.Column(sa.Boolean, default=False)
    books = orm.relationship("Book", cascade="all, delete-orphan", order_by="Book.id")


class Book(Base):
    __tablename__ = "books"
    id = sa.Column(sa.Integer, primary_key=True)
    author_id = sa.Column(sa.ForeignKey("authors.id"))


def names(session):
    return session.execute(sa.select(Author.name).order_by(Author.id)).scalars().all()


@program
def relationships(session):
    session.add(Author(id=1, name="ada", books=[Book(), Book()]))
    session.commit()
    author = session.query(Author).options(orm.selectinload(Author.books)).one()
    author.books.pop()
    session.commit()
    return [book.id for book in author.books]


@program
def bulk_changes(session):
    session.bulk_insert_mappings(Author, [{"id": n, "name": f"n{n}"} for n in (2, 3, 4)])
    count = session.query(Author).filter(Author.id > 2).update({"update": True}, "fetch")
    session.execute(sa.delete(Author).where(Author.id == 4))
    session.commit()
    return count, names(session)


@program
def savepoints(session):
    session.add(Author(id=5, name="bob"))
    for number, name in [(6, "bob"), (7, "cy")]:
        with contextlib.suppress(sa.exc.IntegrityError), session.begin_nested():
            session.add(Author(id=number, name=name))
    inside = names(session)
    session.rollback()
    return inside, names(session)


@program
def a_caught_error_and_a_commit(session):
    session.add(Author(id=8, name="di"))
    session.flush()
    with contextlib.suppress(sa.exc.DBAPIError):
        session.execute(sa.text("SELECT * FROM missing"))
    session.commit()
    return names(session)


@program
def a_failed_flush(session):
    session.add(Author(id=9, name="ada"))
    with contextlib.suppress(sa.exc.IntegrityError):
        session.flush()
    session.commit()


@program
def functions_and_streams(session):
    query = sa.select(sa.func.upper(Author.name)).order_by(Author.id)
    streamed = session.execute(query.execution_options(stream_results=True)).scalars().all()
    session.commit()
    return streamed


@program
def definitions_and_text(session):
    table = sa.Table("notes", sa.MetaData(), sa.Column("n", sa.Integer))
    table.create(session.connection())
    count = session.execute(sa.text("INSERT INTO notes VALUES (:n)"), [{"n": 1}, {"n": 2}]).rowcount
    session.execute(sa.text("COMMIT"))
    return count, session.connection().exec_driver_sql("SELECT count(*) FROM notes").scalar()


@program
def a_compiled_statement(session):
    connection = session.connection()
    return connection.execute(sa.text("DROP TABLE notes").compile(connection)).returns_rows


@program
def the_drivers_own_connection(session):
    connection = session.connection()
    cursor = connection.connection.cursor()
    cursor.execute("SELECT count(*) FROM authors")
    return cursor.fetchone()[0], type(connection).__name__, session.info, connection.info.get("a")


@program
def autocommit(session):
    session.connection(execution_options={"isolation_level": "AUTOCOMMIT"})
    session.add(Author(id=10, name="eve"))
    session.flush()
    session.rollback()
    return names(session)


@program
def two_sessions_on_one_connection(session):
    session.add(Author(id=11, name="flo"))
    session.flush()
    with orm.Session(session.connection()) as other:
        seen = names(other)
    session.commit()
    return seen, names(session)


@program
def listeners(session):
    seen = []
    sa.event.listen(session, "before_commit", lambda _: seen.append(len(session.new)))
    sa.event.listen(session, "after_commit", lambda _: seen.append("committed"))
    with session.begin():
        session.add(Author(id=12, name="gus"))
    return seen


def run_all(url, around):
    engine, sql, outcomes = sa.create_engine(url), [], {}
    Base.metadata.create_all(engine)
    # Not a connection's event, which would hide what the first listener on one can break.
    for name in ("do_execute", "do_executemany", "do_execute_no_params"):
        sa.event.listen(engine, name, lambda cursor, statement, *_: sql.append(str(statement)))
    for each in PROGRAMS:
        with orm.Session(engine) as session, around(session):
            try:
                result = each(session)
            except Exception as error:
                result = type(error).__name__
        outcomes[each.__name__] = {"result": result, "sql": sql[:]}
        sql.clear()
    return outcomes


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    mode, *urls = sys.argv[1:]
    around = contextlib.nullcontext
    if mode != "absent":
        from airlock_green.db import follow

        around = follow if mode == "followed" else around
    print(json.dumps([run_all(url, around) for url in urls]))
