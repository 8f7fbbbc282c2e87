"""Checked by mypy, which reports an `ignore` that is not needed: each one is a mistake it flags."""

from collections.abc import Coroutine
from typing import Any, assert_type

from airlock_green import DropAll, Scope, TaskGroup, enqueue, scope, scoped, spawn
from airlock_green.outbox import Outbox
from flask_ext import Airlock


def send_mail(order: int, *, to: str = "") -> None: ...


enqueue(send_mail, 1, to="ada")
enqueue(send_mail, "wrong", type=1)  # type: ignore[call-arg, arg-type]
enqueue(send_mail, "wrong")  # type: ignore[call-overload]
enqueue(send_mail)  # type: ignore[call-overload]
enqueue("send_mail")  # type: ignore[call-overload]

# Beside an option, the option is checked and the task's arguments are not.
enqueue(send_mail, "unchecked", _name="mail")
enqueue(send_mail, "unchecked", _origin="view")
enqueue(send_mail, "unchecked", _dispatch_options={"queue": "mail"})
enqueue(send_mail, 1, _name=3)  # type: ignore[call-arg]


@scoped
def bare(order: int) -> str:
    return ""


@scoped(DropAll(), on_error="log")
async def with_arguments(order: int) -> str:
    return ""


assert_type(bare(1), str)
pending = assert_type(with_arguments(1), Coroutine[Any, Any, str])
bare("wrong")  # type: ignore[arg-type]


class Mine(Scope): ...


with scope(_cls=Mine) as mine:
    assert_type(mine, Mine)
scope(on_error="ignore")  # type: ignore[call-overload]

assert_type(spawn(bare, 1).get(), str)
spawn(bare, "wrong")  # type: ignore[arg-type]
TaskGroup().spawn(bare, "wrong")  # type: ignore[arg-type]
Outbox("sqlite://").task(name="mail")(send_mail)("wrong")  # type: ignore[arg-type]
Airlock().effect(send_mail)("wrong")  # type: ignore[arg-type]
Airlock().effect(timeout=3)(send_mail)(1, to=2)  # type: ignore[arg-type]
