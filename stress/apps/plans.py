"""Acts out one plan in each request."""

import functools
import logging
from collections.abc import Iterator
from typing import Any

from flask import Flask, Response, abort

import airlock_green as airlock
from flask_ext import Airlock
from tests.support.ledger import record

from ..plan import Block, make_plan
from ..player import PLANNED, Player, work_for

app = Flask(__name__)
Airlock(app)
logging.getLogger("airlock_green").setLevel(logging.ERROR)
left_open = []


@functools.cache
def player() -> Player:
    return Player(record, pool_size=20)  # Made in the worker: under --preload, imports are not.


@app.get("/<int:seed>/<int:owner>/<style>")
def play(seed: int, owner: int, style: str) -> Any:
    work_for(owner)
    body = make_plan(seed, owner).body

    def stream() -> Iterator[str]:
        for step in body.steps:
            player().step(owner, step, 0)
            yield "."

    if style == "stream":
        return Response(stream(), 200 if body.ending == "ok" else 503)
    if style == "abort" and body.ending != "ok":
        player().play(owner, Block(body.steps), 0)
        abort(409)
    try:
        player().play(owner, body, 0)
    except PLANNED as error:
        raise RuntimeError("planned") from error
    finally:
        if style == "careless":
            left_open.append(policy := airlock.policy(airlock.DropAll()))
            airlock.scope().enter()
            airlock.enqueue(player().effect, owner, 0)
            policy.__enter__()
    return "ok"
