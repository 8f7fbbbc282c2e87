"""A shop in the shape of a real app. It commits by itself, and its mail goes through the outbox.

From the `examples` folder, each in a terminal of its own:

    python -m aiosmtpd -n -l 127.0.0.1:8025
    flask --app shop init-db
    SHOP_ADMIN_PASSWORD=choose-one gunicorn -k gevent -w 2 'shop:create_app()'
    curl -X POST 'http://127.0.0.1:8000/orders/1?email=ada@example.com'
    flask --app shop orders remind

The outbox's page is at http://127.0.0.1:8000/admin/outbox/.
"""

import hmac
import os
import secrets
from pathlib import Path

from flask import Flask, abort, current_app, request
from werkzeug.datastructures import WWWAuthenticate

from flask_ext import outbox_page

from . import orders
from .extensions import airlock, db, mail


def create_app() -> Flask:
    app = Flask(__name__)
    folder = Path(os.environ.get("SHOP_FOLDER", app.instance_path))
    folder.mkdir(exist_ok=True)
    app.config.update(
        SECRET_KEY=secrets.token_hex(),
        SQLALCHEMY_DATABASE_URI=f"sqlite:///{folder}/shop.db",
        MAIL_SERVER="127.0.0.1",
        MAIL_PORT=8025,
        MAIL_DEFAULT_SENDER="shop@example.com",
    )
    app.config.from_prefixed_env("SHOP")
    for extension in (db, mail, airlock):
        extension.init_app(app)
    app.register_blueprint(orders.blueprint)
    app.register_blueprint(outbox_page(airlock.outbox, is_admin), url_prefix="/admin/outbox")
    app.cli.command("init-db", help="Create the tables, the outbox's too.")(db.create_all)
    return app


def is_admin() -> bool:
    password = str(current_app.config.get("ADMIN_PASSWORD", ""))
    given = getattr(request.authorization, "password", None) or ""
    if not (password and hmac.compare_digest(given.encode(), password.encode())):
        abort(401, www_authenticate=WWWAuthenticate("basic", {"realm": "shop"}))
    return True
