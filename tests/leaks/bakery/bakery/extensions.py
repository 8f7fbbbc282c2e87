import dramatiq
from dramatiq.brokers.stub import StubBroker
from flask_mail import Mail
from flask_sqlalchemy import SQLAlchemy

db, mail = SQLAlchemy(), Mail()


class Order(db.Model):
    id = db.Column(db.Integer, primary_key=True)


@dramatiq.actor(broker=StubBroker())
def print_label():
    pass
