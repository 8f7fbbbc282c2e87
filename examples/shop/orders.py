from flask import Blueprint, abort, request

from .extensions import airlock, db
from .mailing import send_email
from .models import Order

blueprint = Blueprint("orders", __name__, url_prefix="/orders")


@blueprint.post("/<int:number>")
def checkout(number: int) -> str:
    order = Order(id=number, email=request.args["email"])
    db.session.add(order)
    send_email(order, "Receipt for order", "receipt.txt")
    if request.args.get("card") == "declined":
        abort(409)  # The order is never stored, so it gets no receipt.
    db.session.commit()
    if request.args.get("card") == "odd":
        raise RuntimeError("the page of thanks is broken")  # It is stored, so it gets one.
    return "Thank you\n"


@blueprint.get("/<int:number>")
def show(number: int) -> str:
    return f"Order {db.get_or_404(Order, number).id} is on its way.\n"


@blueprint.cli.command()
@airlock.unit()  # Without this, a command's mail would not wait for the commit.
def remind() -> None:
    """Ask for a review of up to 100 orders."""
    for order in Order.query.filter_by(is_reminded=False).limit(100).all():
        order.is_reminded = True
        send_email(order, "How was order", "reminder.txt")
        db.session.commit()
