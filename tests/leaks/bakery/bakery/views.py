import contextlib
from subprocess import run

from flask import Blueprint, current_app

from . import notify
from .decorators import login_required
from .extensions import Order, db, print_label

blueprint = Blueprint("bakery", __name__)


@blueprint.post("/signup")
def signup():
    db.session.add(Order())
    db.session.commit()
    notify.welcome()  # signup
    return ""


@blueprint.post("/refund")
@login_required
def refund():
    notify.send_mail("Your money is on its way")  # refund
    db.session.add(Order())
    db.session.commit()
    return ""


@blueprint.post("/remind")
def remind():
    notify.send_mail("Your bread is waiting")  # remind
    return ""


@blueprint.post("/page")
def page():
    with contextlib.suppress(OSError):
        notify.page_the_baker()  # page
    return ""


@blueprint.post("/ship")
def ship():
    print_label.send()  # label
    run(["true"])  # run
    notify.tell_the_crm(f"http://127.0.0.1:{current_app.config['CLOSED_PORT']}/crm")  # crm
    notify.send_sms()
    db.session.commit()
    return ""


@blueprint.post("/live")
def live():
    notify.send_mail("From another process")  # live
    return ""
