"""The mail helper that views and commands share."""

from flask import render_template
from flask_mail import Message

from airlock_green import enqueue

from .extensions import mail, outbox
from .models import Order


def send_email(order: Order, subject: str, template: str) -> None:
    enqueue(deliver, order, subject, template)


@outbox.task(name="shop.deliver", timeout=30)
def deliver(order: Order, subject: str, template: str) -> None:
    body = render_template(template, order=order)
    mail.send(Message(f"{subject} {order.id}", recipients=[order.email], body=body))
