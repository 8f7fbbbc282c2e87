"""A request that sends a mail, with a mail server that takes 200 ms to answer."""

import tempfile
from collections.abc import Callable

from flask import Flask
from flask_mail import Mail, Message
from flask_sqlalchemy import SQLAlchemy

from flask_ext import Airlock
from flask_ext.mail import AirlockMail
from tests.support.mail_server import MailServer
from tests.support.servers import HOST

from .harness import header, interleave, median, ratio, request, row, timed

SERVER_DELAY = 0.2
ROUNDS, CALLS = 15, 3


def make_shop(url: str, mail_port: int, has_outbox: bool) -> Flask:
    app = Flask(__name__)
    app.config.update(
        SQLALCHEMY_DATABASE_URI=url,
        MAIL_SERVER=HOST,
        MAIL_PORT=mail_port,
        MAIL_DEFAULT_SENDER="shop@example.com",
    )
    db = SQLAlchemy(app)
    mail = AirlockMail(app) if has_outbox else Mail(app)
    if has_outbox:
        app.config["AIRLOCK_RELAY"] = False  # The mails are sent, and counted, afterwards.
        Airlock(app, db=db, outbox=True)

    class Order(db.Model):
        id = db.Column(db.Integer, primary_key=True)

    @app.get("/")
    def checkout() -> str:
        db.session.add(Order())
        mail.send(Message("Receipt", ["ada@example.com"], "Thank you"))
        db.session.commit()
        return "ok"

    with app.app_context():
        db.create_all()
    return app


def main(rounds: int = ROUNDS) -> None:
    with MailServer(delay=SERVER_DELAY) as server, tempfile.TemporaryDirectory() as folder:
        shops = {
            kind: make_shop(f"sqlite:///{folder}/{kind}.db", server.port, kind == "outbox")
            for kind in ("direct", "outbox")
        }
        contenders: dict[str, Callable[[], float]] = {
            kind: timed(request(app, "/"), CALLS, units=1000) for kind, app in shops.items()
        }
        times = interleave(contenders, rounds)
        server.delay = 0
        with shops["outbox"].app_context():
            shops["outbox"].extensions["airlock"].outbox.relay(once=True)
        assert len(server.accepted) == 2 * CALLS * (rounds + 1)
    header("Work", "airlock-green", "Beside", "Ratio")
    row(
        "A request that stores a row and mails, on SQLite, with a mail server that takes 200 ms",
        f"{median(times['outbox'], 1)} ms",
        f"Flask-Mail: {median(times['direct'], 1)} ms",
        ratio(times["outbox"], times["direct"]),
    )


if __name__ == "__main__":
    main()
