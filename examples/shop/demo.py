"""`make demo`: send the shop concurrent checkouts, and count what really ran."""

import random
import sqlite3
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from stress.ledger import entries
from stress.servers import Gunicorn, fetch

ORDERS, CLIENTS = 3000, 100
OUTCOMES = {200: "paid", 409: "declined (409)", 500: "crashed (500)"}


def main() -> int:
    rng = random.Random(1)
    parcels = [rng.choice([0, 0, 1, 3]) for _ in range(ORDERS)]
    cards = rng.choices(["good", "declined", "broken"], [16, 3, 1], k=ORDERS)

    with tempfile.TemporaryDirectory() as folder:
        with Gunicorn("examples.shop.app:app", workers=2, SHOP_FOLDER=folder) as server:

            def checkout(order: int) -> int:
                path = f"/checkout/{order}?parcels={parcels[order]}&card={cards[order]}"
                with closing(server.connect()) as connection:
                    return fetch(connection, path, "POST")[0]

            print(f"{ORDERS} checkouts, {CLIENTS} at a time, to two workers on :{server.port}\n")
            with ThreadPoolExecutor(CLIENTS) as clients:
                statuses = list(clients.map(checkout, range(ORDERS)))
            server.stop()  # The workers finish their background effects first.
        with closing(sqlite3.connect(Path(folder, "shop.db"))) as database:
            stored = {order for (order,) in database.execute("SELECT id FROM orders")}
        log = entries(Path(folder, "effects.jsonl"))

    owed = Counter((o, what) for o in stored for what in ("receipt", *range(parcels[o])))
    delivered = Counter((order, what) for end, order, what in log if end == "delivered")
    orders_by_column = {
        "orders": range(ORDERS),
        "stored": stored,
        "delivered": [order for order, _ in delivered.elements()],
        "dropped": [order for end, order, _ in log if end == "dropped"],
        "leaked": [order for order, _ in (delivered - owed).elements()],
        "lost": [order for order, _ in (owed - delivered).elements()],
    }
    print(" " * 16 + "".join(f"{column:>11}" for column in orders_by_column))
    for status in sorted(set(statuses)):
        counts = (sum(statuses[o] == status for o in each) for each in orders_by_column.values())
        print(f"{OUTCOMES.get(status, status):<16}" + "".join(f"{count:>11}" for count in counts))
    return 1 if delivered != owed else 0


if __name__ == "__main__":
    sys.exit(main())
