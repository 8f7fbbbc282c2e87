"""A process that sends mail for the benchmark: with this release, with another, or without us."""

import sys
import time
from typing import Any

from flask import Flask
from flask_mail import Mail, Message
from flask_sqlalchemy import SQLAlchemy

from .workers import serve

#: The mails of one unit.
BATCH = 500


def main(packages: str, url: str, host: str, port: str) -> None:
    sys.path.insert(0, packages)
    import gevent
    from gevent.event import Event

    import flask_ext.mail

    assert flask_ext.__file__.startswith(packages)
    config = {
        "SQLALCHEMY_DATABASE_URI": url,
        "MAIL_SERVER": host,
        "MAIL_PORT": int(port),
        "MAIL_USE_TLS": True,
        "MAIL_USERNAME": "shop",
        "MAIL_PASSWORD": "s3cr3t",
        "MAIL_DEFAULT_SENDER": "shop@example.com",
    }
    app, plain_app = Flask("shop"), Flask("plain")
    app.config.update(config)
    plain_app.config.update(config)
    db, mail, plain_mail = SQLAlchemy(app), flask_ext.mail.AirlockMail(app), Mail(plain_app)
    airlock, stop = flask_ext.Airlock(app, db=db, outbox=True), Event()

    def message(subject: str) -> Message:
        return Message(subject, ["ada@example.com"], "Thank you")

    def store(count: int, subject: str = "News") -> None:
        for start in range(0, count, BATCH):
            with airlock.unit(app):
                for _ in range(min(BATCH, count - start)):
                    mail.send(message(subject))

    def store_bulk(count: int) -> None:
        with mail.options(bulk=True):
            store(count)

    def relay(**options: Any) -> int:
        with app.app_context():
            return airlock.outbox.relay(**options)

    def drain(count: int) -> float:
        store(count)
        started = time.perf_counter()
        assert relay(once=True) == count
        return count / (time.perf_counter() - started)

    def loop(count: int) -> float:
        started = time.perf_counter()
        with plain_app.app_context(), plain_mail.connect() as connection:
            for _ in range(count):
                connection.send(message("News"))
        return count / (time.perf_counter() - started)

    def send_resets(count: int) -> list[float]:
        """Returns when each was sent. The first is there before the relay starts."""
        times, running = [], None
        for _ in range(count):
            times.append(time.monotonic())
            store(1, "Reset")
            running = running or gevent.spawn(relay, stop=stop)
            gevent.sleep(1.03)
        gevent.sleep(2)
        stop.set()
        running.get()
        return times

    with app.app_context():
        db.create_all()
    serve({"drain": drain, "loop": loop, "store_bulk": store_bulk, "send_resets": send_resets})


if __name__ == "__main__":
    main(*sys.argv[1:])
