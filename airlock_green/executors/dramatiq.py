"""Dramatiq: an executor, and `hold_sends` for code that calls ``actor.send()``."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any
from weakref import WeakKeyDictionary

from .._core import Executor, Intent, Surroundings, check_intent, checked_by, run_inline
from .._validation import needs_extra
from ._options import queue_options, take_wait
from ._publishing import PublishLimiter, hold, redis_address, snapshot, unpack
from ._queues import (
    BrokerAdvice,
    Runner,
    StoredTask,
    TaskNotFound,
    TaskQueue,
    find_one,
    instances_of,
    known_tasks,
)

with needs_extra("dramatiq"):
    import dramatiq.broker
    from dramatiq import Actor, Broker, ConnectionClosed, ConnectionFailed, Message

__all__ = ["dramatiq_executor", "hold_sends"]


_limiter = PublishLimiter(ConnectionFailed, ConnectionClosed)


def _check(intent: Intent) -> None:
    if _actor_of(unpack(intent)[0]) is None:
        check_intent(run_inline, intent)
    else:
        _take_delay(intent, intent.dispatch_options)


@checked_by(_check)
def dramatiq_executor(intent: Intent) -> None:
    """An executor that sends messages to Dramatiq actors, and runs any other callable inline.

    An effect's ``_dispatch_options`` are ``not_before``, ``queue_name`` and those of Dramatiq's
    ``send_with_options``. ``delay`` is in milliseconds, or a timedelta.

    Args:
        intent: The effect. Its scope passes it.
    """
    task, args, kwargs = unpack(intent)
    actor = _actor_of(task)
    if actor is None:
        run_inline(intent)
        return
    options = queue_options(intent)
    delay = _take_delay(intent, options)
    # `send_with_options` would store `queue_name` as an option, and ignore it.
    queue_name = options.pop("queue_name", actor.queue_name)
    message = actor.message_with_options(args=args, kwargs=kwargs, **options)
    with _limiter.turn():
        actor.broker.enqueue(message.copy(queue_name=queue_name), delay=delay)


def _actor_of(task: object) -> Actor[..., Any] | None:
    actor = getattr(task, "__actor__", task)  # A GenericActor holds its actor.
    return actor if isinstance(actor, Actor) else None


def _take_delay(intent: Intent, options: dict[str, Any]) -> int | None:
    """In milliseconds. Dramatiq ignores ``countdown``, and knows ``eta`` only as a time stamp."""
    ignored = ["countdown", "eta"] if isinstance(options.get("eta"), datetime) else ["countdown"]
    wait = take_wait(intent, options, *ignored)
    delay: int | timedelta | None = options.pop("delay", None)
    if isinstance(delay, timedelta):
        return int(delay.total_seconds() * 1000)
    return math.ceil(wait * 1000) if wait else delay


def hold_sends(broker: Broker) -> None:
    """Make every message that `broker` is given inside a scope an effect, under any executor.

    That covers ``send``, ``send_with_options``, pipelines and groups. Such a call returns its
    ``Message`` at once, with the final id, and the message is published when the scope runs its
    effects. The arguments are copied at the call, and what Dramatiq cannot encode raises there.
    Outside a scope, and in an actor that has opened none, messages are published at once.

    Call this as the app starts, so that a relay has the broker too. The outbox stores the whole
    message, so its actor needs no ``@outbox.task``, and may belong to another service.

    Args:
        broker: A Dramatiq broker. With Flask-Dramatiq, it is the extension's ``broker`` after
            ``init_app``. A second call for the same broker changes nothing.

    Raises:
        TypeError: If `broker` is no ``dramatiq.Broker``.

    Example:
        >>> import dramatiq
        >>> from dramatiq.brokers.stub import StubBroker
        >>> from airlock_green import scope
        >>> from airlock_green.executors.dramatiq import hold_sends
        >>> broker = StubBroker()
        >>> hold_sends(broker)
        >>> @dramatiq.actor(broker=broker)
        ... def ship(order): ...
        >>> with scope():
        ...     message = ship.send(7)
        ...     broker.queues["default"].qsize()
        0
        >>> broker.queues["default"].qsize()
        1
    """
    if not isinstance(broker, Broker):
        raise TypeError(
            f"hold_sends takes a dramatiq.Broker, not {broker!r}. With Flask-Dramatiq, pass the "
            f"extension's broker attribute, after its init_app."
        )
    if "_airlock_holds_sends" not in vars(broker):
        held = _HeldBroker(broker, _address_of(broker), vars(broker).get("enqueue"))
        vars(broker).update(enqueue=held.enqueue, _airlock_holds_sends=True)
        _held_brokers[held] = None
        _latest[held.address] = held


@dataclass(eq=False)
class _HeldBroker:
    """A broker that was given to `hold_sends`."""

    broker: Broker
    address: str
    #: What another library had put in the place of the broker's ``enqueue``, if anything.
    replaced_enqueue: Callable[..., Message[Any]] | None

    def enqueue(self, message: Message[Any], *, delay: Any = None) -> Message[Any]:
        """Takes the place of the broker's own. Every way to send a message ends here."""
        if Surroundings().holds_back:
            hold(self._intent_of(message, delay), _RUNNER)
        elif _our_options(message):
            _publish_held(self._intent_of(message, delay))
        else:
            return self.publish(message, delay)
        return message

    def publish(self, message: Message[Any], delay: int | None) -> Message[Any]:
        if self.replaced_enqueue is not None:
            return self.replaced_enqueue(message, delay=delay)
        return type(self.broker).enqueue(self.broker, message, delay=delay)

    def _intent_of(self, message: Message[Any], delay: object) -> Intent:
        """The message as it is now. It raises what the broker would raise for a bad one."""
        if not isinstance(delay, int | float | timedelta | None):
            raise TypeError(f"delay must be milliseconds or a timedelta, not {delay!r}")
        options = dict(message.options)
        ours = {name: options.pop(name) for name in _our_options(message)}
        if delay is not None:
            ours["delay"] = delay
        fields = {**message.asdict(), "options": options}
        encoded = Message(**fields).encode()
        fields = snapshot(fields, lambda: Message.decode(encoded).asdict())
        name, args, kwargs = fields.pop("actor_name"), fields.pop("args"), fields.pop("kwargs")
        return Intent(HeldMessage(self, name, fields), args, kwargs, dispatch_options=ours)


def _our_options(message: Message[Any]) -> list[str]:
    """The names of its options that are for this library. A mapping is a middleware's own."""
    names = message.options.keys() & {"not_before", "once"}
    return [name for name in names if not isinstance(message.options[name], Mapping)]


#: For a relay: those that are alive, oldest first.
_held_brokers: WeakKeyDictionary[_HeldBroker, None] = WeakKeyDictionary()
#: Keeps one alive for each address. Nothing else may hold a broker that has no actors here.
_latest: dict[str, _HeldBroker] = {}


@dataclass(frozen=True, eq=False)
class HeldMessage:
    """The task of a held send: its message, less the arguments. Calling it publishes the message.

    It is equal to its actor, so that a policy or a test can name it by that.
    """

    held: _HeldBroker
    actor_name: str
    #: The message's other fields, such as its id, its queue and its options.
    fields: Mapping[str, Any]

    def __call__(self, /, *args: Any, **kwargs: Any) -> None:
        self.publish(args, kwargs, delay=None)

    def publish(self, args: tuple[Any, ...], kwargs: dict[str, Any], delay: int | None) -> None:
        message: Message[Any] = Message(
            actor_name=self.actor_name, args=args, kwargs=kwargs, **self.fields
        )
        with _limiter.turn():
            self.held.publish(message, delay)

    @property
    def broker(self) -> Broker:
        return self.held.broker

    @property
    def fn(self) -> Callable[..., Any] | None:
        """The actor's function, or None if another service has it."""
        return getattr(self.broker.actors.get(self.actor_name), "fn", None)

    def __eq__(self, other: object) -> bool:
        is_namesake = getattr(other, "actor_name", None) == self.actor_name
        return is_namesake and getattr(other, "broker", None) is self.broker

    def __hash__(self) -> int:
        return hash(self.broker.actors.get(self.actor_name, self.actor_name))

    def __repr__(self) -> str:
        return f"<Dramatiq message for {self.actor_name}>"


def _publish_held(intent: Intent) -> None:
    task, args, kwargs = unpack(intent)
    task.publish(args, kwargs, _take_delay(intent, queue_options(intent, is_own_call=True)))


_RUNNER = Runner({"by": "dramatiq"}, _publish_held)


def _address_of(broker: Any) -> str:
    """What tells a broker from the app's others, also in another process. It has no password."""
    parts = [type(broker).__name__, getattr(broker, "namespace", None)]
    if hasattr(getattr(broker, "client", None), "connection_pool"):
        parts.append(redis_address(broker.client))
    rabbitmq: Any = getattr(broker, "parameters", [])
    for server in rabbitmq if isinstance(rabbitmq, list) else [rabbitmq]:
        if hasattr(server, "virtual_host"):
            parts.append(f"{server.host}:{server.port}/{server.virtual_host}")
    return " ".join(str(part) for part in parts if part)


def _broker_for(actor_name: str, address: Mapping[str, Any]) -> _HeldBroker:
    """The held broker of this process that stands for the one in a row."""
    brokers = list(_held_brokers)[::-1]
    with_actor = [each for each in brokers if actor_name in each.broker.actors]
    at_address = [each for each in brokers if each.address == address["broker"]]
    if at_address:  # Of several, such as stubs, the sender itself is best.
        return max(at_address, key=lambda each: (id(each) == address["id"], each in with_actor))
    if len({each.address for each in with_actor}) == 1:  # Its server has another address here.
        return with_actor[0]
    raise TaskNotFound(
        f"This relay has no broker for a message to {actor_name!r}. Call hold_sends on the "
        f"{address['broker']} as the app starts"
    )


class _Dramatiq(TaskQueue):
    # Release 0.3 does not know the second. So it leaves such a row waiting, and runs no actor.
    kinds = ("dramatiq", "dramatiq_message")
    delay_unit = 0.001

    def has_task(self, task: object) -> bool:
        return isinstance(task, HeldMessage) or _actor_of(task) is not None

    def describe(self, task: Any, executor: Executor, note: Mapping[str, Any]) -> StoredTask | None:
        if isinstance(task, HeldMessage):
            address = {"broker": task.held.address, "id": id(task.held), "message": task.fields}
            return StoredTask(task.actor_name, {"kind": "dramatiq_message", **address})
        actor = _actor_of(task)
        if actor is None:
            return None
        known_tasks["dramatiq", actor.actor_name] = task
        return StoredTask(actor.actor_name, {"kind": "dramatiq", "app": None})

    def find(self, name: str, address: Mapping[str, Any]) -> Any:
        if address["kind"] == "dramatiq_message":
            return HeldMessage(_broker_for(name, address), name, address["message"])

        def search() -> list[Any]:
            broker = dramatiq.broker.global_broker  # `get_broker()` would make one.
            if broker is not None and name in broker.actors:
                return [broker.actors[name]]
            return [actor for actor in instances_of(Actor) if actor.actor_name == name]

        return find_one(("dramatiq", name), search, "dramatiq", name)

    def registry_key(self, task: Any) -> object:
        # A row must hold the message, even if its actor is registered with the outbox.
        return id(task) if isinstance(task, HeldMessage) else task

    def body_of(self, task: Any) -> Callable[..., Any] | None:
        return task.fn if isinstance(task, HeldMessage) else super().body_of(task)

    def resume(
        self, task: Any, note: Mapping[str, Any], options: dict[str, Any], executor: Executor
    ) -> Runner | None:
        return _RUNNER if note else None

    def simplify_option(self, name: str, value: Any) -> Any:
        actor = _actor_of(value) if name in ("on_success", "on_failure") else None
        return value if actor is None else actor.actor_name

    def unconfirmed_brokers(self) -> list[BrokerAdvice]:
        rabbitmq = sys.modules.get("dramatiq.brokers.rabbitmq")  # Importing it needs pika.
        brokers = [] if rabbitmq is None else instances_of(rabbitmq.RabbitmqBroker)
        if all(broker.confirm_delivery for broker in brokers):
            return []
        problem = "Dramatiq publishes to RabbitMQ without confirms, so a message can be lost"
        return [BrokerAdvice(problem, "Pass confirm_delivery=True to RabbitmqBroker.")]


QUEUE = _Dramatiq()
