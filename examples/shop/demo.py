"""`make demo`: send the shop concurrent checkouts, and count the mail that really arrives."""

import os
import random
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from tests.support.mail_server import MailServer
from tests.support.servers import HOST, Gunicorn, fetch

APP = "examples.shop:create_app()"
ORDERS, CLIENTS = 1000, 50
OUTCOMES = {200: "paid", 409: "declined (409)", 500: "500 after commit"}


def column(folder: str, query: str) -> set[int]:
    with closing(sqlite3.connect(Path(folder, "shop.db"), timeout=30)) as database:
        return {value for (value,) in database.execute(query)}


def run_shop(folder: str, mail_port: int) -> tuple[list[int], str]:
    """Returns the status of each checkout, and the shop's address."""
    settings = {"SHOP_FOLDER": folder, "SHOP_MAIL_PORT": str(mail_port)}
    cards = random.Random(1).choices(["good", "declined", "odd"], [16, 3, 1], k=ORDERS)

    def flask(*command: str) -> None:
        arguments = [sys.executable, "-m", "flask", "--app", APP, *command]
        subprocess.run(arguments, env=os.environ | settings, check=True)

    def checkout(order: int) -> int:
        path = f"/orders/{order}?email=customer{order}@example.com&card={cards[order]}"
        with closing(server.connect()) as connection:
            return fetch(connection, path, "POST")[0]

    flask("init-db")
    with Gunicorn(APP, workers=2, **settings) as server:
        print(f"{ORDERS} checkouts, {CLIENTS} at a time, to two workers on :{server.port}\n")
        with ThreadPoolExecutor(CLIENTS) as clients:
            statuses = list(clients.map(checkout, range(ORDERS)))
        flask("orders", "remind")
        deadline = time.monotonic() + 120
        while column(folder, "SELECT id FROM airlock_outbox") and time.monotonic() < deadline:
            time.sleep(0.1)
        server.stop()
    return statuses, f"http://{HOST}:{server.port}"


def main() -> int:
    with MailServer() as smtp, tempfile.TemporaryDirectory() as folder:
        statuses, address = run_shop(folder, smtp.port)
        stored = Counter(column(folder, "SELECT id FROM orders"))
        reminded = Counter(column(folder, "SELECT id FROM orders WHERE is_reminded"))

    receipts: Counter[int] = Counter()
    reminders: Counter[int] = Counter()
    for message in (each.message for each in smtp.accepted):
        subject, _, order = message["Subject"].rpartition(" ")
        if subject == "How was order":
            reminders[int(order)] += 1
        elif f"{address}/orders/{order}" in message.get_content():  # A receipt needs its link.
            receipts[int(order)] += 1
    columns = {
        "orders": Counter(range(ORDERS)),
        "stored": stored,
        "receipts": receipts,
        "leaked": receipts - stored,
        "lost": stored - receipts,
    }
    print(" " * 18 + "".join(f"{title:>10}" for title in columns))
    for status in sorted(set(statuses)):
        counts = (sum(statuses[o] == status for o in each.elements()) for each in columns.values())
        print(f"{OUTCOMES.get(status, status):<18}" + "".join(f"{count:>10}" for count in counts))
    print(f"\nA command marked {reminded.total()} orders, and {reminders.total()} reminders came.")
    return 0 if (receipts, reminders) == (stored, reminded) else 1


if __name__ == "__main__":
    sys.exit(main())
