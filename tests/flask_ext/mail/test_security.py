"""The real Flask-Security, with no change to its set-up but the five lines."""

import re

import flask
import pytest
from flask_sqlalchemy import SQLAlchemy

from flask_ext import Airlock
from tests.flask_ext.mail.shop import ADA, SENDER
from tests.support.servers import HOST

pytestmark = [pytest.mark.newest, pytest.mark.slow]


def create_app(mail_class, url, mail_port):
    from flask_security import RoleMixin, Security, SQLAlchemyUserDatastore, UserMixin

    app = flask.Flask("members")
    app.config.update(
        SECRET_KEY="a key that is only for this test",
        SECURITY_PASSWORD_SALT="salt",
        SECURITY_PASSWORD_HASH="plaintext",
        SECURITY_REGISTERABLE=True,
        SECURITY_RECOVERABLE=True,
        SECURITY_EMAIL_SENDER=SENDER,
        SECURITY_EMAIL_VALIDATOR_ARGS={"check_deliverability": False},
        WTF_CSRF_ENABLED=False,
        SQLALCHEMY_DATABASE_URI=url,
        MAIL_SERVER=HOST,
        MAIL_PORT=mail_port,
        AIRLOCK_RELAY=False,
        PROPAGATE_EXCEPTIONS=True,
    )
    db = SQLAlchemy(app)
    mail_class(app)
    airlock = Airlock(app, db=db, outbox=True)

    class Role(db.Model, RoleMixin):
        id = db.Column(db.Integer, primary_key=True)
        name = db.Column(db.String(80))
        user_id = db.Column(db.ForeignKey("user.id"))

    class User(db.Model, UserMixin):
        id = db.Column(db.Integer, primary_key=True)
        email = db.Column(db.String(255))
        password = db.Column(db.String(255))
        active = db.Column(db.Boolean)
        fs_uniquifier = db.Column(db.String(64))
        roles = db.relationship(Role)

    Security(app, SQLAlchemyUserDatastore(db, User, Role))
    with app.app_context():
        db.create_all()
    return app, airlock.outbox


def test_register_and_reset_a_password(shop_class, server, tmp_path):
    app, outbox = create_app(shop_class.mail_class, f"sqlite:///{tmp_path}/app.db", server.port)

    def post(path, password=None):
        """As a visitor with no session. Returns the status, and the mails that then arrive."""
        form = {"email": ADA, "password": password, "password_confirm": password}
        server.accepted.clear()
        status = (
            app.test_client().post(path, json=form, base_url="https://club.example").status_code
        )
        assert server.accepted == []
        with app.app_context():
            outbox.relay(once=True)
        return status, [each.message for each in server.accepted]

    status, (welcome,) = post("/register", "the first password")
    assert (status, welcome["Subject"], welcome["To"]) == (200, "Welcome", ADA)
    assert post("/register", "the first password") == (400, [])

    status, (instructions,) = post("/reset")
    text = instructions.get_body(["plain"]).get_content()
    link = re.search(r"https://club\.example(/reset/\S+)", text)[1]
    status, (notice,) = post(link, "the second password")
    assert (status, notice["Subject"]) == (200, "Your password has been reset")
    assert [post("/login", f"the {n} password")[0] for n in ("first", "second")] == [400, 200]
