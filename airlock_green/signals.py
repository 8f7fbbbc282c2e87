"""Each intent ends in exactly one of these signals, sent by a scope with ``intent``.

A receiver that raises is logged and changes no outcome.
"""

from blinker import NamedSignal

__all__ = ["intent_dispatched", "intent_dropped", "intent_failed"]

intent_dispatched = NamedSignal("intent_dispatched", "The executor ran or took over the intent.")
intent_failed = NamedSignal("intent_failed", "Dispatching the intent raised `error`.")
intent_dropped = NamedSignal("intent_dropped", "The intent will never run, for `reason`.")
