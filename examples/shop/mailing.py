"""The mail helper that views and commands share. It is what it would be with plain Flask-Mail."""

from flask import render_template
from flask_mail import Message

from .extensions import mail
from .models import Order


def send_email(order: Order, subject: str, template: str) -> None:
    body = render_template(template, order=order)
    mail.send(Message(f"{subject} {order.id}", recipients=[order.email], body=body))
