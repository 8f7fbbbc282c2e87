from flask_sqlalchemy import SQLAlchemy

from flask_ext import Airlock
from flask_ext.mail import AirlockMail

db = SQLAlchemy()
mail = AirlockMail(everywhere=True)  # In place of Flask-Mail's Mail().
airlock = Airlock(db=db, outbox=True)
