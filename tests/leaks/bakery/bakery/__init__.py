"""An app with the habits of real ones. It has never heard of the library."""

from flask import Flask

from . import views
from .extensions import db, mail


def create_app(**config):
    app = Flask(__name__)
    app.config.update(config, MAIL_SERVER="mail.example", SQLALCHEMY_DATABASE_URI="sqlite://")
    db.init_app(app)
    mail.init_app(app)
    app.register_blueprint(views.blueprint)
    with app.app_context():
        db.create_all()
    return app
