"""Each intent ends in exactly one ``intent_`` signal, sent by a scope with ``intent``.

Each attempt of a relay ends in one ``effect_`` signal, sent by its outbox with ``task`` (the name),
``delivery``, and the seconds that the effect ``waited`` and ``ran``.

A receiver that raises is logged and changes no outcome.
"""

from blinker import NamedSignal

__all__ = [
    "effect_dead",
    "effect_delivered",
    "effect_retried",
    "intent_dispatched",
    "intent_dropped",
    "intent_failed",
]

intent_dispatched = NamedSignal("intent_dispatched", "The executor ran or took over the intent.")
intent_failed = NamedSignal("intent_failed", "Dispatching the intent raised `error`.")
intent_dropped = NamedSignal("intent_dropped", "The intent will never run, for `reason`.")

effect_delivered = NamedSignal("effect_delivered", "The relay ran or forwarded the effect.")
effect_retried = NamedSignal("effect_retried", "The effect will run again, because of `error`.")
effect_dead = NamedSignal("effect_dead", "The effect is a dead letter, because of `error`.")
