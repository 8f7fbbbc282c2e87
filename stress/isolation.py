"""Scenario: many plans at once in one process, on greenlets and on threads."""

import threading
from typing import Any

import gevent

from .options import Options
from .plan import Plan, expected, make_plan
from .player import Player
from .progress import report_progress
from .tally import Tally, compare

THREADS = 4


def run(options: Options) -> Tally:
    on_threads = max(THREADS, options.greenlets // 10)
    plans = [make_plan(options.seed, owner) for owner in range(options.greenlets + on_threads)]
    ran: list[tuple[Any, ...]] = []
    errors: list[str] = []
    ended: list[None] = []

    def play_one(player: Player, plan: Plan) -> None:
        player.root(plan)
        ended.append(None)
        report_progress(f"{len(ended):,}/{len(plans):,} plans")

    def play(share: list[Plan]) -> None:
        player = Player(lambda *entry: ran.append(entry), pool_size=max(2, len(share) // 50))
        roots = [gevent.spawn(play_one, player, plan) for plan in share]
        gevent.joinall(roots, timeout=60 + len(plans) / 200)  # All shares compete for one GIL.
        for plan, root in zip(share, roots, strict=True):
            if not root.successful():
                what = "hung" if root.exception is None else f"raised {root.exception!r}"
                errors.append(f"Plan {plan.owner} {what}.")

    # After patching, a Thread is a greenlet; gevent's thread pool has real threads either way.
    shares = [plans[options.greenlets + n :: THREADS] for n in range(THREADS)]
    threads = [threading.Thread(target=play, args=(share,)) for share in shares[::2]]
    for thread in threads:
        thread.start()
    pooled = [gevent.get_hub().threadpool.spawn(play, share) for share in shares[1::2]]
    play(plans[: options.greenlets])
    for result in pooled:
        result.get()
    for thread in threads:
        thread.join()
    tally = compare({plan.owner: expected(plan) for plan in plans}, ran)
    tally.notes = {"greenlets": options.greenlets, "on threads": on_threads}
    return tally.add_errors(errors)
