"""A request keeps its effects if all that it leaves uncommitted would change no row."""

from types import SimpleNamespace

import flask
import pytest
import sqlalchemy as sa
from sqlalchemy import orm

import airlock_green as airlock
from airlock_green import enqueue
from airlock_green.db import follow
from tests.db.shop import both


@pytest.fixture
def make_club(make_shop):
    """A shop with the user ada, who has post 1 and the tag 1. Post 2 and tag 2 are nobody's."""

    def make(**options):
        shop = make_shop(commit=False, **options)
        db = shop.db
        links = db.Table(
            "links",
            sa.Column("user_id", sa.ForeignKey("user.id")),
            sa.Column("tag_id", sa.ForeignKey("tag.id")),
        )

        class Tag(db.Model):
            id = sa.Column(sa.Integer, primary_key=True)

        class Post(db.Model):
            id = sa.Column(sa.Integer, primary_key=True)
            user_id = sa.Column(sa.ForeignKey("user.id"))

        class User(db.Model):
            id = sa.Column(sa.Integer, primary_key=True)
            name = sa.Column(sa.String(20))
            posts = orm.relationship(Post, cascade="merge")
            tags = orm.relationship(Tag, secondary=links)

        with shop.app.app_context():
            db.create_all()
            post = Post(id=1)
            ada = User(id=1, name="ada", posts=[post], tags=[Tag(id=1)])
            db.session.add_all([post, ada, Post(id=2), Tag(id=2)])
            db.session.commit()
            db.session.refresh(ada)
        shop.User, shop.Post, shop.Tag, shop.cached = User, Post, Tag, ada
        return shop

    return make


def load(shop):
    session = shop.session()
    here = SimpleNamespace(shop=shop, session=session, ada=session.get(shop.User, 1))
    here.post, here.tag = session.get(shop.Post, 2), session.get(shop.Tag, 2)
    assert here.ada.posts and here.ada.tags
    return here


STEPS = {
    "merge": lambda h: h.session.merge(h.shop.cached),
    "same": lambda h: setattr(h.ada, "name", "ada"),
    "rename": lambda h: setattr(h.ada, "name", "bob"),
    "flag": lambda h: orm.attributes.flag_modified(h.ada, "name"),
    "tag": lambda h: h.ada.tags.append(h.tag),
    "untag": lambda h: h.ada.tags.pop(),
    "adopt": lambda h: h.ada.posts.append(h.post),
    "disown": lambda h: h.ada.posts.pop(),
    "preview": lambda h: h.ada.posts.append(h.shop.Post()),
    "add": lambda h: h.shop.add(1),
    "delete": lambda h: h.session.delete(h.tag),
    "undelete": lambda h: h.session.add(h.tag),
    "sql": lambda h: h.session.connection().exec_driver_sql("INSERT INTO tag VALUES (3)"),
    "flush": lambda h: h.session.flush(),
    "rollback": lambda h: h.session.rollback(),
    "expire": lambda h: h.shop.session.expire(h.ada),
    "expire_name": lambda h: h.session.expire(h.ada, ["name"]),
    "expire_all": lambda h: h.session.expire_all(),
    "expunge": lambda h: h.session.expunge(h.ada),
    "refresh": lambda h: h.session.refresh(h.ada),
    "reload": lambda h: h.session.query(h.shop.User).autoflush(False).populate_existing().all(),
    "close": lambda h: h.session.close(),
    "409": lambda h: flask.abort(409),
    "mail": lambda h: enqueue(h.shop.mail, 1),
}


def act(shop, story):
    here = load(shop)
    for step in story.split():
        STEPS[step](here)


@both
@pytest.mark.parametrize(
    "story",
    [
        "merge mail",
        "merge mail same",
        "rename mail same",
        "tag untag mail",
        "preview mail",
        "merge flush mail",
        "rename expire merge mail",
    ],
)
def test_changes_that_change_no_row_cost_no_effect(make_club, caplog, outbox, story):
    shop = make_club(outbox=outbox)
    assert shop.get(lambda: act(shop, story)).status_code == 200
    assert shop.deliver() == [1] and "dropped" not in caplog.text


REAL_CHANGES = ["rename", "flag", "tag", "untag", "adopt", "disown", "add", "delete", "sql"]
FORGETTING = ["expire", "expire_name", "expire_all", "expunge", "refresh", "reload", "close"]


@pytest.mark.parametrize(
    "story",
    [
        *(f"merge {step} mail" for step in REAL_CHANGES),
        *(f"rename mail {step} same" for step in FORGETTING),
        "merge mail rename",
        "merge mail sql",
        "merge mail flush",
        "merge mail rollback",
        "merge mail 409",
        "rename flush mail",
        "delete mail undelete",
    ],
)
def test_any_others_still_do(make_club, ends, story):
    shop = make_club()
    status = shop.get(lambda: act(shop, story)).status_code
    assert (status, shop.sent, len(ends.dropped)) == (409 if "409" in story else 200, [], 1)


@pytest.mark.parametrize("where", ["before_request", "after_request", "job", "unit", "follow"])
def test_it_holds_wherever_a_session_is_followed(make_club, where):
    shop = make_club()

    def work(response=None):
        act(shop, "merge mail")
        return response

    if where == "job":
        shop.get(lambda: airlock.spawn(work).get())
    elif where == "unit":
        with shop.airlock.unit():
            work()
    elif where == "follow":
        with shop.app.app_context(), follow(shop.session):
            work()
    else:
        getattr(shop.app, where)(work)
        shop.get(lambda: None)
    assert shop.sent == [1]


def test_an_unchanged_session_does_not_hide_the_writes_of_another(make_club):
    shop = make_club()

    def view():
        shop.add(1)
        with orm.Session(shop.other) as other, follow(other):
            other.merge(shop.cached).name = "ada"
            enqueue(shop.mail, 1)

    assert (shop.get(view).status_code, shop.sent) == (200, [])
