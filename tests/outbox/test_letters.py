"""What the outbox tells of its table."""

from dataclasses import astuple

import gevent
import pytest

from airlock_green import enqueue, scope
from airlock_green.outbox import DeadLetter, Status
from tests.outbox.helpers import only_on
from tests.support import fail


def test_status_by_task(outbox, store, note):
    store((outbox.task(fail, name="fail"),))
    store((note, "delivered"), once="k")
    outbox.relay(once=True, max_attempts=1)
    store((note, 1), (note, 2)), store((note, 3), (fail,), not_before=60)
    found = outbox.status_by_task()
    counts = {task: (each.pending, each.scheduled, each.dead) for task, each in found.items()}
    assert counts == {"fail": (0, 1, 1), "note": (2, 1, 0)} and found["fail"].oldest_age is None
    assert 0 <= found["note"].oldest_age <= outbox.status().oldest_age < 60


def test_the_records_have_the_fields_of_the_first_release():
    status = Status(1, 2, None, scheduled=3)
    assert (astuple(status), status.scheduled) == ((1, 2, None), 3) and status == Status(1, 2, None)
    assert astuple(DeadLetter("id", "task", 1, "error", cursor="c")) == ("id", "task", 1, "error")


def test_letters_that_were_not_neighbours_are_retried_in_their_order(outbox, store, note, ran):
    @outbox.task
    def flaky(n):
        assert "mended" in ran
        gevent.sleep(0.01 * (n == 1))
        ran.append(n)

    store((note, 0), (flaky, 1), (note, 2), (flaky, 3), (flaky, 4), (note, "mended"))
    outbox.relay(once=True, max_attempts=1)
    assert outbox.retry() == outbox.relay(once=True) == 3 and ran[3:] == [1, 3, 4]


def test_paging_gives_each_dead_letter_once_and_oldest_first(outbox, store, sql):
    outbox.task(fail, name="fail")
    other = outbox.task(lambda n: fail(), name="other")
    with scope(executor=outbox):
        for n in range(7):
            enqueue(
                fail if n != 3 else other, n, _dispatch_options={"once": str(n) if n % 2 else None}
            )
    sql("UPDATE airlock_outbox SET created_at = 1700000000.1234567")
    store((fail, 7), once="last")
    outbox.relay(once=True, max_attempts=1)
    pages, after = [], None
    while page := outbox.dead_letters(3, after=after, arguments=True):
        pages.append([letter.arguments for letter in page])
        after = page[-1].cursor
        outbox.purge([page[-1].id])  # A cursor outlives its letter.
    assert pages == [["0", "1", "2"], ["3", "4", "5"], ["6", "7"]]
    (letter,) = outbox.dead_letters(task="other")
    assert (letter.task, letter.arguments) == ("other", None)


@only_on("sqlite")
def test_arguments_are_shown_without_running_a_codec(outbox, sql):
    outbox.codec(complex, "complex", str, fail)
    with scope(executor=outbox):
        enqueue(outbox.task(fail), 1j, to="ada")
        enqueue(fail, *["x" * 400] * 9)
        enqueue(fail)
    sql("UPDATE airlock_outbox SET payload = 'not JSON' WHERE position = 2")
    outbox.relay(once=True, max_attempts=1)
    coded, long, corrupt = (letter.arguments for letter in outbox.dead_letters(arguments=True))
    assert (coded, len(long), corrupt) == ("<complex '1j'>, to='ada'", 2000, "not JSON")


@only_on("sqlite")
@pytest.mark.parametrize("cursor", ["", "x", "nan_0_1", f"1.0_0_{2**70}", 7])
def test_a_bad_cursor_is_refused(outbox, cursor):
    with pytest.raises(ValueError, match="cursor"):
        outbox.dead_letters(after=cursor)


def test_an_id_that_the_database_could_not_hold_is_just_unknown(outbox):
    with pytest.raises(LookupError):
        outbox.purge(["nul\0"])
    assert outbox.dead_letters(task="nul\0") == []
