"""One line on what became of a request's intents. Names only: it goes to the log."""

from collections import Counter

from .scope import Scope


def summarize(scope: Scope, *nested: Scope) -> str:
    """Empty if nothing was enqueued. `scope` must have kept a journal."""
    groups: dict[str, Counter[str]] = {}
    seen = set()
    for intent, outcome, detail in scope._journal or ():
        seen.add(id(intent))
        label = f"{intent.name} ({detail})" if detail else intent.name
        groups.setdefault(outcome, Counter())[label] += 1
    for each in (scope, *nested):
        for intent in each.intents:
            if id(intent) not in seen:  # In the background, or captured by a scope further out.
                seen.add(id(intent))
                groups.setdefault("handed over", Counter())[intent.name] += 1
    return "; ".join(
        f"{outcome} " + ", ".join(name if n == 1 else f"{name} x{n}" for name, n in names.items())
        for outcome, names in groups.items()
    )
