"""An app that has adopted AirlockMail, once for each mail library."""

from contextlib import contextmanager

import flask
import flask_mail
import flask_mailman
import pytest
import sqlalchemy as sa
from flask_sqlalchemy import SQLAlchemy

from flask_ext import Airlock, mail, mailman
from tests.support.servers import HOST

SENDER, ADA, BOB, EVE = (f"{name}@example.com" for name in ("shop", "ada", "bob", "eve"))


class _Shop:
    """It runs no relay of its own accord: `deliver` does."""

    def __init__(
        self, port, url, name="shop", outbox=True, commit=None, everywhere=False, **config
    ):
        self.app = app = flask.Flask(name)
        app.config.update(
            SQLALCHEMY_DATABASE_URI=url,
            SQLALCHEMY_TRACK_MODIFICATIONS=False,
            MAIL_SERVER=HOST,
            MAIL_PORT=port,
            MAIL_DEFAULT_SENDER=SENDER,
            AIRLOCK_RELAY=False,
            PROPAGATE_EXCEPTIONS=True,
        )
        app.config.update(config)
        self.db = SQLAlchemy()
        self.mail = self.mail_class(everywhere=True) if everywhere else self.mail_class()
        self.airlock = Airlock(db=self.db, outbox=outbox, commit=commit)
        self.outbox = self.airlock.outbox
        self.Order = type(
            "Order", (self.db.Model,), {"id": sa.Column(sa.Integer, primary_key=True)}
        )
        for extension in (self.db, self.mail, self.airlock):
            extension.init_app(app)
        with app.app_context():
            self.db.create_all()
        app.add_url_rule("/", "checkout", lambda: self._view() or "ok", methods=["POST"])

    def post(self, view):
        self._view = view
        return self.app.test_client().post("/", buffered=True)

    def post_mail(self, subject="Receipt", **options):
        return self.post(lambda: self.send(self.message(subject, **options)))

    def post_mails(self, count, subject="News", **options):
        """Send so many mails in one request, in a block with these options."""

        def view():
            with self.mail.options(**options):
                for number in range(count):
                    self.send(self.message(f"{subject} {number}"))

        self.post(view)

    def place_order(self):
        self.db.session.add(self.Order())

    def deliver(self):
        """Try each stored mail once, even if it is not due, and return (pending, dead)."""
        with self.app.app_context():
            table = self.outbox.table
            with self.db.engine.begin() as connection:
                connection.execute(table.update().where(table.c.due_at > 1).values(due_at=1))
            self.outbox.relay(once=True, backoff=600)
            status = self.outbox.status()
        return status.pending, status.dead

    def dead_letters(self):
        with self.app.app_context():
            return self.outbox.dead_letters()

    def retry(self):
        with self.app.app_context():
            self.outbox.retry()

    def rows(self):
        with self.app.app_context(), self.db.engine.connect() as connection:
            return connection.execute(self.outbox.table.select()).all()

    def close(self):
        with self.app.app_context():
            self.db.engine.dispose()


class MailShop(_Shop):
    mail_class, plain_class, key = mail.AirlockMail, flask_mail.Mail, "mail"
    bad_header_error = flask_mail.BadHeaderError

    def message(self, subject, to=(ADA,), body="Text", html=None, files=(), **more):
        message = flask_mail.Message(subject, list(to), body, html, **more)
        for name, data, mimetype in files:
            message.attach(name, mimetype, data)
        return message

    def send(self, message):
        self.mail.send(message)

    def connect(self):
        return self.mail.connect()

    def send_on(self, connection, message):
        connection.send(message)

    def recording(self):
        return self.mail.record_messages()


class MailmanShop(_Shop):
    mail_class, plain_class, key = mailman.AirlockMail, flask_mailman.Mail, "mailman"
    bad_header_error = flask_mailman.BadHeaderError

    def message(self, subject, to=(ADA,), body="Text", html=None, files=(), **more):
        message = flask_mailman.EmailMultiAlternatives(
            subject, body, to=to, attachments=files, **more
        )
        if html is not None:
            message.attach_alternative(html, "text/html")
        return message

    def send(self, message):
        assert message.send() == 1

    def connect(self):
        return self.mail.get_connection()

    def send_on(self, connection, message):
        assert connection.send_messages([message]) == 1

    @contextmanager
    def recording(self):
        self.app.extensions["mailman"].outbox = sent = []
        yield sent


only_flask_mail = pytest.mark.parametrize("shop_class", [MailShop], ids=["Flask-Mail"])
only_mailman = pytest.mark.parametrize("shop_class", [MailmanShop], ids=["Flask-Mailman"])
