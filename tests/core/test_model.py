"""Random programs of scopes, policies, hooks and failures, against a model made of lists."""

from contextlib import ExitStack
from dataclasses import dataclass, field

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

import airlock_green as airlock
from airlock_green import signals
from tests.support import firsts

divisors = st.sampled_from([None, None, 2, 3, 5])


class Multiples:
    """Refuses the multiples of one number at enqueue, and those of another at the flush."""

    def __init__(self, refuse, drop):
        self.refuse, self.drop = refuse, drop

    def on_enqueue(self, intent):
        if divides(self.refuse, intent.args[0]):
            raise airlock.PolicyViolation

    def allows(self, intent):
        return not divides(self.drop, intent.args[0])


class Gate(airlock.Scope):
    def __init__(self, *, through, **kwargs):
        super().__init__(**kwargs)
        self.through = through

    def before_descendant_flushes(self, exiting_scope, intents):
        return [intent for intent in intents if divides(self.through, intent.args[0])]


def divides(divisor, number):
    return divisor is not None and number % divisor == 0


@dataclass
class Item:
    number: int
    fails: bool
    blocked: bool


@dataclass
class Level:
    manager: object
    policy: Multiples | None
    scope: airlock.Scope | None = None
    through: int | None = None
    on_error: str = "raise"
    items: list = field(default_factory=list)
    own: list = field(default_factory=list)


policies = st.none() | st.builds(Multiples, st.sampled_from([None, None, 7]), divisors)


class Machine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.levels = []
        self.count = 0
        self.ran, self.expected_ran = [], []
        self.ends, self.expected_ends = [], []
        self.receivers = ExitStack()
        # No receiver for `intent_dispatched`, which would turn the fast path off.
        for name, signal in (
            ("failed", signals.intent_failed),
            ("dropped", signals.intent_dropped),
        ):

            def receive(scope, intent, name=name, **_):
                self.ends.append((intent.args[0], name))

            self.receivers.enter_context(signal.connected_to(receive))

    def effect(self, number, fails):
        if fails:
            raise ValueError(number)
        self.ran.append(number)

    def scopes(self):
        return [level for level in self.levels if level.scope is not None]

    @rule(
        policy=policies,
        through=divisors,
        on_error=st.sampled_from(["raise", "raise", "continue", "log"]),
    )
    def open_scope(self, policy, through, on_error):
        options = {"_cls": Gate, "through": through} if through else {}
        scope = airlock.scope(policy, on_error=on_error, **options).__enter__()
        self.levels.append(Level(scope, policy, scope, through, on_error))

    @rule(policy=policies.filter(bool))
    def open_policy(self, policy):
        manager = airlock.policy(policy)
        manager.__enter__()
        self.levels.append(Level(manager, policy))

    @rule(failures=st.lists(st.sampled_from([False, False, False, True]), min_size=1, max_size=4))
    def enqueue(self, failures):
        active = [level.policy for level in self.levels if level.policy]
        for fails in failures:
            number = self.count = self.count + 1
            expected = None
            if not self.scopes():
                expected = airlock.NoScopeError
            elif any(divides(policy.refuse, number) for policy in active):
                expected = airlock.PolicyViolation
            else:
                blocked = any(divides(policy.drop, number) for policy in active)
                self.scopes()[-1].items.append(Item(number, fails, blocked))
                self.scopes()[-1].own.append(number)
            assert raised_by(airlock.enqueue, self.effect, number, fails) is expected

    @precondition(lambda self: self.scopes())
    @rule()
    def look(self):
        for level in self.scopes():
            numbers = [item.number for item in level.items]
            assert firsts(level.scope.intents) == numbers
            assert firsts(level.scope.own_intents) == level.own
            assert firsts(level.scope.captured_intents) == [
                n for n in numbers if n not in level.own
            ]

    @precondition(lambda self: self.levels)
    @rule(succeed=st.sampled_from([True, True, True, False]))
    def close(self, succeed):
        level = self.levels.pop()
        expected = None
        if succeed:
            expected = self.model_flush(level)
        else:
            self.expected_ends += [(item.number, "dropped") for item in level.items]
        exc_info = (None, None, None) if succeed else (KeyError, KeyError(), None)
        assert raised_by(level.manager.__exit__, *exc_info) is expected

    def model_flush(self, level):
        items = level.items
        for ancestor in reversed(self.scopes()):
            ancestor.items += [i for i in items if not divides(ancestor.through, i.number)]
            items = [i for i in items if divides(ancestor.through, i.number)]
        raised = None
        for item in items:
            if item.blocked or raised is ValueError:
                self.expected_ends.append((item.number, "dropped"))
            elif item.fails:
                self.expected_ends.append((item.number, "failed"))
                raised = {"raise": ValueError, "continue": ExceptionGroup}.get(level.on_error)
            else:
                self.expected_ran.append(item.number)
        return raised

    @invariant()
    def agrees_with_the_model(self):
        assert self.ran == self.expected_ran
        assert sorted(self.ends) == sorted(self.expected_ends)
        innermost = self.scopes()[-1].scope if self.scopes() else None
        assert airlock.get_current_scope() is innermost

    def teardown(self):
        with self.receivers:
            while self.levels:
                self.close(succeed=True)
            self.agrees_with_the_model()


def raised_by(call, *args):
    try:
        call(*args)
    except Exception as error:
        return type(error)
    return None


TestModel = Machine.TestCase
TestModel.settings = settings(
    max_examples=200, stateful_step_count=30, derandomize=True, deadline=None, database=None
)
