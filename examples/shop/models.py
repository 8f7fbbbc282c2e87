from .extensions import db


class Order(db.Model):
    __tablename__ = "orders"

    id = db.Column(db.Integer, primary_key=True)
    email = db.Column(db.String(200), nullable=False)
    is_reminded = db.Column(db.Boolean, nullable=False, default=False)
