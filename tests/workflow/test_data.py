"""What handlers and compensations see of the data, and whose write wins."""

import copy
import json
import pickle
import tracemalloc

import pytest
from gevent.event import Event

from tests.support import fail
from tests.workflow.support import failed, loop, nothing, retry, run, task


def test_each_compensation_in_a_loop_sees_the_data_of_its_own_pass(ran):
    failed(
        task("charge", nothing, scope_start=loop("n < 3"), compensate=lambda d: ran.append({**d})),
        task("next", lambda d: {"n": d["n"] + 1, "late": 1}, "charge", scope_end="charge"),
        task("fail", fail, "next"),
        data={"n": 0},
    )
    assert ran == [{"n": 2, "late": 1}, {"n": 1, "late": 1}, {"n": 0}]


@pytest.mark.parametrize("inputs", [[], [{"name": "order"}]])
def test_a_compensation_sees_containers_as_they_were_before_later_changes_in_place(ran, inputs):
    def charge(data):
        data["order"]["charges"].append(len(data["order"]["charges"]))

    def refund(data):
        ran.append(data["order"]["charges"].pop())

    failed(
        task("charge", charge, scope_start=loop("len(order.charges) < 3"), inputs=inputs),
        task("book", nothing, "charge", scope_end="charge", compensate=refund),
        task("fail", lambda data: data["order"].clear() or fail(), "book"),
        data={"order": {"charges": []}},
    )
    assert ran == [2, 1, 0]


def test_a_compensation_sees_what_its_task_read_though_another_wrote_meanwhile(ran):
    changed = Event()

    def charge(data):
        ran.append((data["amount"], data.get("coupon")))
        changed.wait()

    failed(
        task("charge", charge, compensate=lambda d: ran.append((d["amount"], d.get("coupon")))),
        task("raise", lambda data: data.update(amount=9, coupon="x") or changed.set()),
        task("fail", fail, "charge"),
        data={"amount": 5},
    )
    assert ran == [(5, None)] * 2


def test_a_compensation_sees_a_key_that_was_deleted_later_and_changes_only_its_own_data(ran):
    def meddle(data):
        data["card"] = "other"
        del data["n"]
        ran.append(dict(data))

    failed(
        task("a", nothing, compensate=lambda data: ran.append(dict(data))),
        task("b", nothing, "a", compensate=meddle),
        task("c", lambda data: data.clear() or fail(), "b"),
        data={"card": "x", "n": 1},
    )
    assert ran == [{"card": "other"}, {"card": "x", "n": 1}]


@pytest.mark.parametrize(
    ("do", "undo"),
    [
        (lambda o: o.update(stock=o["stock"] - 1), lambda o: o.update(stock=o["stock"] + 1)),
        (lambda o: o.update({len(o): 1}), lambda o: o.popitem()),
        (lambda o: o["lines"].append({}), lambda o: o["lines"].pop()),
        (lambda o: o["lines"].insert(0, {}), lambda o: o["lines"].pop(0)),
        (lambda o: o["seats"].pop(), lambda o: o["seats"].append(len(o["seats"]))),
        (lambda o: o["lines"][0]["marks"].append(1), lambda o: o["lines"][0]["marks"].pop()),
        (lambda o: o["pair"][1].append(1), lambda o: o["pair"][1].pop()),
        (lambda o: o["held"].add(len(o["held"])), lambda o: o["held"].remove(len(o["held"]) - 1)),
    ],
)
def test_a_compensation_can_undo_in_place_what_its_task_did_in_place(caplog, do, undo):
    line, seats = {"marks": []}, [0, 1, 2]
    order = {"stock": 3, "lines": [line], "seats": seats, "pair": (1, []), "held": set()}
    order["the same seats"] = seats
    before = copy.deepcopy(order)

    def step(data):
        do(data["o"])

    keys = {"compensate": lambda data: undo(data["o"])}
    tasks = task("a", step, **keys), task("b", step, "a", **keys), task("c", fail, "b")
    error = failed(*tasks, data={"o": order})
    assert len(error.errors) == 1 and order == before and not caplog.text
    assert order["lines"][0] is line and order["seats"] is seats


def test_a_change_in_place_that_clashes_with_a_later_one_is_a_warning(caplog):
    def release(data):
        data["stock"].update(a=data["stock"]["a"] + 1, b=1)
        data["log"].append("released")

    def meddle(data):
        data["stock"]["a"] = 7
        data["log"].append("counted")
        fail()

    data = {"stock": {"a": 0, "b": 0}, "log": []}
    failed(task("reserve", nothing, compensate=release), task("b", meddle, "reserve"), data=data)
    assert data == {"stock": {"a": 7, "b": 1}, "log": ["counted", "released"]}
    (warning,) = caplog.messages
    assert "'reserve' changed 'stock' in place" in warning


@pytest.mark.parametrize("compensated", ["first", "add"])
def test_a_list_that_grows_in_a_loop_is_not_copied_whole_for_each_pass(compensated):
    def add(data):
        data["rows"].append(dict.fromkeys(range(200)))

    tasks = {
        "first": task("first", nothing),
        "add": task("add", add, "first", scope_start=loop("len(rows) < 60"), scope_end="add"),
    }

    def peak():
        tracemalloc.start()
        try:
            run(*tasks.values(), data={"rows": []})
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    plain = peak()
    tasks[compensated]["compensate"] = nothing
    assert peak() < 3 * plain


def test_values_that_cannot_be_copied_or_compared_still_reach_a_compensation(ran):
    class Array:
        __eq__ = fail

    circle, deep = [], []
    circle.append(circle)
    for _ in range(5000):
        deep = [deep]
    last = Array()
    failed(
        task(
            "a",
            lambda data: data["arrays"].__setitem__(0, last) or data.copy(),
            compensate=lambda data: ran.extend(data.values()),
        ),
        task("b", fail, "a"),
        data={"arrays": [Array()], "circle": circle, "deep": deep},
    )
    assert ran[0][0] is last and ran[1][0] is ran[1] and ran[2] is deep


def write(value):
    return lambda data: data.update(status=value)


def delete(data):
    del data["status"]


@pytest.mark.parametrize("outside_region", [{}, {"scope_start": {}, "scope_end": "outside"}])
@pytest.mark.parametrize(
    ("older", "newer", "expected"),
    [
        (write("packed"), write("cancelled"), {"status": "cancelled"}),
        (write("packed"), write("new"), {"status": "new"}),
        (write("packed"), delete, {}),
        (delete, write("cancelled"), {"status": "cancelled"}),
    ],
)
def test_a_pass_does_not_overwrite_a_newer_write(ran, older, newer, expected, outside_region):
    written = Event()
    result = run(
        task("outer", nothing, scope_start={}),
        task("inner", lambda data: older(data) or written.set(), "outer", scope_start={}),
        task("outside", lambda data: written.wait() and newer(data), **outside_region),
        task("read", lambda d: ran.append({**d}) or d, "inner", "outside", scope_end="inner"),
        task("end", nothing, "read", scope_end="outer"),
        data={"status": "new"},
    )
    assert result.data == expected and ran == [expected]


def test_a_pass_does_overwrite_an_older_write():
    result = run(
        task("a", nothing, scope_start={}),
        task("outside", write("cancelled")),
        task("b", write("packed"), "a", "outside", scope_end="a"),
    )
    assert result.data == {"status": "packed"}


def test_a_deletion_shares_the_fate_of_its_pass(ran):
    def take(data):
        ran.append(data.pop("card"))
        assert "card" not in data and len(data) == 0
        if len(ran) == 1:
            fail()

    result = run(task("a", take, scope_start=retry(1), scope_end="a"), data={"card": "x"})
    assert (ran, result.data) == (["x", "x"], {})


def test_deleting_a_missing_key_is_a_key_error():
    assert [type(error) for error in failed(task("a", delete)).errors] == [KeyError]


def test_copies_of_the_data_are_plain_dicts(ran):
    def handler(data):
        ran.extend([data.copy(), copy.deepcopy(data), pickle.loads(pickle.dumps(data))])
        ran.extend([data | {}, {} | data])
        data |= {"shown": repr(data)}

    assert run(task("a", handler), data={"n": 1}).data == {"n": 1, "shown": "{'n': 1}"}
    assert list(map(json.dumps, ran)) == ['{"n": 1}'] * 5
