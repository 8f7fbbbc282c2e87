import smtplib

import requests
from flask import current_app

from .decorators import in_a_thread, logged
from .extensions import mail


@logged
def send_mail(subject):
    mail.send_message(subject, ["ada@example.com"], sender="bakery@example.com")  # send_mail


def welcome():
    send_mail("Welcome")  # welcome


def page_the_baker():
    with smtplib.SMTP("127.0.0.1", current_app.config["CLOSED_PORT"]) as server:  # connect
        server.sendmail("bakery@example.com", "baker@example.com", "Wake up")  # page_the_baker


@in_a_thread
def tell_the_crm(url):
    requests.post(url)


def send_sms():
    raise NotImplementedError("The tests always replace it")
