"""Scenario: many plans at once in one process, on greenlets and on threads."""

import threading
from typing import Any

import gevent

from .options import NO_LIMIT, Options
from .plan import Plan, expected, make_plan
from .player import PLANNED, Player
from .progress import report_progress, wait_for_none_left
from .tally import Tally, compare

THREADS = 4


def run(options: Options) -> Tally:
    on_threads = max(THREADS, options.greenlets // 10)
    plans: list[Plan] = []
    for owner in range(options.greenlets + on_threads):
        plans.append(make_plan(options.seed, owner))
        report_progress(f"{owner:,} plans made")
    ran: list[tuple[Any, ...]] = []
    errors: list[str] = []
    unfinished = set(range(len(plans)))

    def play_one(player: Player, plan: Plan) -> None:
        try:
            player.root(plan)
        except (Exception, *PLANNED) as error:
            errors.append(f"Plan {plan.owner} raised {error!r}.")
        unfinished.remove(plan.owner)
        # The wait below reports this too, but its turn comes only after all other greenlets.
        report_progress(f"{len(unfinished):,} plans left")

    def play(share: list[Plan]) -> None:
        player = Player(lambda *entry: ran.append(entry), pool_size=max(2, len(share) // 50))
        roots = [gevent.spawn(play_one, player, plan) for plan in share]
        # With no timer, a hub gives up when its last greenlet waits for another thread's lock.
        gevent.joinall(roots, timeout=NO_LIMIT)

    # After patching, a Thread is a greenlet; gevent's thread pool has real threads either way.
    shares = [plans[options.greenlets + n :: THREADS] for n in range(THREADS)]
    for share in shares[::2]:
        threading.Thread(target=play, args=(share,), daemon=True).start()
    for share in shares[1::2]:
        gevent.get_hub().threadpool.spawn(play, share)
    gevent.spawn(play, plans[: options.greenlets])
    wait_for_none_left(lambda: len(unfinished), "plans", options)

    tally = compare({plan.owner: expected(plan) for plan in plans}, ran, unfinished=unfinished)
    tally.notes = {"greenlets": options.greenlets, "on threads": on_threads}
    return tally.add_errors(errors)
