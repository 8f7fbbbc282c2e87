"""Whether a line counts as being in a scope that the app has asked for."""

from contextlib import nullcontext

import pytest

from airlock_green import AllowAll, enqueue, scope, spawn
from airlock_green._core import AppScopeFactory, FallbackScope, Nesting, Surroundings, WorkKind
from airlock_green.testing import capture


def in_explicit_scope():
    return Surroundings().in_explicit_scope


def implicit_scope():
    return scope()._describe_(Nesting(captures="unless independent", is_implicit=True))


@pytest.mark.parametrize("outer", [nullcontext, scope])
def test_an_implicit_scope_and_its_jobs_leave_the_question_to_what_is_around(outer):
    with outer(), implicit_scope():
        assert in_explicit_scope() is spawn(in_explicit_scope).get() is (outer is scope)
        with scope():
            assert in_explicit_scope()


def test_no_scope_is_explicit_in_a_fallback_scope_an_effect_or_a_policy(ran):
    class Asking(AllowAll):
        def on_enqueue(self, intent):
            ran.append(in_explicit_scope())

    with capture() as effects:
        assert in_explicit_scope()
        with FallbackScope(AppScopeFactory(None, None, "raise", None), (), WorkKind.COMMAND):
            ran.append(in_explicit_scope())
        with scope(Asking()):
            enqueue(lambda: ran.append(in_explicit_scope()))
        effects.run()
    assert ran == [False] * 3
