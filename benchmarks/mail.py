"""A request that sends a mail, and how fast a relay sends many."""

import asyncio
import logging
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from flask import Flask
from flask_mail import Mail, Message
from flask_sqlalchemy import SQLAlchemy

from flask_ext import Airlock
from flask_ext.mail import AirlockMail
from tests.support import ROOT
from tests.support.mail_server import MailServer
from tests.support.releases import unpack_release
from tests.support.servers import HOST

from .harness import header, interleave, median, ratio, request, row, timed
from .workers import Worker

SERVER_DELAY = 0.2
ROUNDS, CALLS = 15, 3
RELEASE_0_3 = "a52df25"
ROUND_TRIP = 0.02
RESETS = 11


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


def requests(rounds: int) -> None:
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
    row(
        "A request that stores a row and mails, on SQLite, with a mail server that takes 200 ms",
        f"{median(times['outbox'], 1)} ms",
        f"Flask-Mail: {median(times['direct'], 1)} ms",
        ratio(times["outbox"], times["direct"]),
    )


def start_slow_line(port: int) -> int:
    """Start a proxy that makes each exchange take `ROUND_TRIP`, and return its port."""

    async def pump(source: asyncio.StreamReader, target: asyncio.StreamWriter) -> None:
        line: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def pass_on() -> None:
            while (packet := await line.get())[1]:
                await asyncio.sleep(packet[0] - loop.time())
                target.write(packet[1])
            target.close()

        passing = asyncio.create_task(pass_on())
        with suppress(OSError):
            while data := await source.read(65536):
                line.put_nowait((loop.time() + ROUND_TRIP / 2, data))
        line.put_nowait((0, b""))
        await passing

    async def connect(from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        await asyncio.sleep(1.5 * ROUND_TRIP)  # TCP's handshake ends at the server.
        from_server, to_server = await asyncio.open_connection(HOST, port)
        await asyncio.gather(pump(from_client, to_server), pump(from_server, to_client))

    loop = asyncio.new_event_loop()
    proxy = loop.run_until_complete(asyncio.start_server(connect, HOST, 0))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return proxy.sockets[0].getsockname()[1]


class TimingServer(MailServer):
    def __init__(self) -> None:
        super().__init__(login=("shop", "s3cr3t"))
        #: When each password reset has arrived.
        self.resets: list[float] = []

    async def handle_DATA(self, server, session, envelope) -> str:
        if b"Subject: Reset" in envelope.content:
            self.resets.append(time.monotonic())
        return "250 OK"


def relays(mails: int, rounds: int) -> None:
    logging.getLogger("mail.log").setLevel(logging.ERROR)  # aiosmtpd warns at each login.
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        server = stack.enter_context(TimingServer())
        address, logins = (HOST, str(start_slow_line(server.port))), []

        def start(packages: Path) -> Worker:
            url = f"sqlite:///{folder}/{packages.name}.db"
            return stack.enter_context(Worker("mail_workers", str(packages), url, *address))

        ours, old = start(ROOT), start(unpack_release(RELEASE_0_3, folder / "0.3.0"))

        def drain_ours() -> float:
            before, rate = server.logins, ours.ask("drain", mails)
            logins.append(server.logins - before)
            return rate

        contenders = {
            "ours": drain_ours,
            "Release 0.3.0": lambda: old.ask("drain", mails // 2),
            "One `with mail.connect()` loop of Flask-Mail": lambda: ours.ask("loop", mails // 10),
        }
        rates = interleave(contenders, rounds)
        ours.ask("store_bulk", 10 * mails)
        sent = ours.ask("send_resets", RESETS)
        first, *waits = [end - begin for begin, end in zip(sent, server.resets, strict=True)]

    own = rates.pop("ours")
    for name, other in rates.items():
        work = "Mails a second, with STARTTLS, a login and a round trip of 20 ms"
        row(work, median(own, 0), f"{name}: {median(other, 0)}", ratio(own, other))
    row(f"Logins for {mails:,} mails", f"{median(logins, 0)} (at most {max(logins)})", "", "")
    behind = f"behind {10 * mails:,} bulk mails, from its send to its arrival"
    row(f"A plain mail {behind}", f"{median(waits)} s (at most {max(waits):.2f})", "", "")
    row("The same, if the relay has yet to start", f"{first:.2f} s", "", "")


def main(rounds: int = ROUNDS, mails: int = 1000) -> None:
    header("Work", "airlock-green", "Beside", "Ratio")
    requests(rounds)
    relays(mails, max(rounds // 5, 2))


if __name__ == "__main__":
    main()
