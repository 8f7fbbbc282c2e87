from flask_mail import Mail
from flask_sqlalchemy import SQLAlchemy

from airlock_green.outbox import Outbox
from flask_ext import Airlock

db = SQLAlchemy()
mail = Mail()
outbox = Outbox(db)
airlock = Airlock(session=db.session, commit=False)
