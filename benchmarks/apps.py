"""The same Flask app with and without the extension."""

from flask import Flask

from airlock_green import enqueue
from flask_ext import Airlock

from .harness import noop

bare, ours = Flask("bare"), Flask("ours")
Airlock(ours)


@bare.get("/")
@ours.get("/")
def trivial() -> str:
    return "ok"


@bare.get("/effects")
def call_them() -> str:
    for n in range(3):
        noop(n)
    return "ok"


@ours.get("/effects")
def enqueue_them() -> str:
    for n in range(3):
        enqueue(noop, n)
    return "ok"
