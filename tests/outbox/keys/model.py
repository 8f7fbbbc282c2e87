"""The rules of `order`, `replace`, `cancel` and `once`, applied to a record of what happened.

Every process appends its events to one file, so the file has them in the order that they happened.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field


@dataclass
class Effect:
    """An effect or a cancellation. Its times are line numbers of the record."""

    name: str
    transaction: str
    options: dict
    is_cancellation: bool = False
    enqueued: float = math.inf
    committed: float = math.inf
    #: When it was first delivered, or gave up.
    finished: float = math.inf
    failed: float = -math.inf
    starts: list = field(default_factory=list)

    def is_surely_before(self, other):
        if self.transaction == other.transaction:
            return self.enqueued < other.enqueued
        return self.committed < other.enqueued

    @property
    def key(self):
        for option in ("order", "replace"):
            if option in self.options:
                return option, self.options[option]
        return None


class Model:
    def __init__(self, effects, events):
        self.effects = {each.name: each for each in effects}
        self.events = list(enumerate(events))
        for now, (event, name) in self.events:
            if event == "enqueued":
                self.effects[name].enqueued = now
            elif event == "started":
                self.effects[name].starts.append(now)
            elif event == "committed":
                for each in effects:
                    if each.transaction == name:
                        each.committed = now
        self.stored = [each for each in effects if each.committed < math.inf]

    def broken_rules(self):
        return [*self._replay(), *self._check_the_end()]

    def _rivals(self, effect):
        """The others with its key, less the duplicates that `once` has dropped."""
        return [
            each
            for each in self.stored
            if effect.key and each.key == effect.key and each is not effect
            if each.starts or "once" not in each.options
        ]

    def _replay(self):
        running, killed = {}, -math.inf
        for now, (event, name) in self.events:
            effect = self.effects.get(name)
            if event == "killed":
                running, killed = {}, now
            elif event == "started":
                if effect.key in running:
                    yield f"{name} started while {running[effect.key]} was running"
                running[effect.key or name] = name
                yield from self._check_start(effect, now, killed)
            elif event in ("failed", "finished"):
                running.pop(effect.key or name, None)
                if event == "failed":
                    effect.failed = now
                else:
                    effect.finished = min(effect.finished, now)

    def _check_start(self, effect, now, killed):
        if effect not in self.stored:
            yield f"{effect.name} ran though it was rolled back"
        if "not_before" in effect.options:
            yield f"{effect.name} ran before its time"
        if killed < effect.finished < now:
            yield f"{effect.name} ran again, with no kill between"
        for other in self._rivals(effect):
            if "order" in effect.options:
                if other.is_surely_before(effect) and other.finished > now:
                    yield f"{effect.name} overtook {other.name}"
            elif effect.is_surely_before(other):
                # Its relay may have claimed it just before the other was committed.
                was_known = (
                    other.committed < effect.failed or other.transaction == effect.transaction
                )
                if was_known or any(start < now for start in other.starts):
                    yield f"{effect.name} started after {other.name} had taken its place"

    def _check_the_end(self):
        by_once_key = defaultdict(list)
        for effect in self.stored:
            if "once" in effect.options:
                by_once_key[effect.options["once"]].append(effect)
            elif effect.finished == math.inf and self._had_to_run(effect):
                yield f"{effect.name} was lost"
        for key, effects in by_once_key.items():
            ran = [each for each in effects if each.starts]
            if len(ran) != 1 or ran[0].finished == math.inf:
                yield f"{len(ran)} effects ran for the once key {key}"

    def _had_to_run(self, effect):
        if effect.is_cancellation or "not_before" in effect.options:
            return False
        if "replace" not in effect.options:
            return True
        return all(other.is_surely_before(effect) for other in self._rivals(effect))
