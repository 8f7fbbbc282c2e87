"""Inputs, outputs, the built-in tasks, and inner blueprints."""

import json
import re
import time

import gevent
import pytest

from airlock_green import enqueue
from airlock_green.workflow import Workflow, WorkflowDefinitionError
from tests.support import fail
from tests.workflow.support import failed, nothing, retry, run, task


def call(id, blueprint, *depends_on, **keys):
    params = [{"name": "blueprint", "value": {"static": blueprint}}]
    return task(id, "system.composite", *depends_on, **{"params": params, **keys})


def blueprints(**tasks):
    return {id: {"id": id, "tasks": each} for id, each in tasks.items()}


@pytest.mark.parametrize(
    ("entry", "data", "expected"),
    [
        ({}, {"x": 1}, 1),
        ({}, {}, None),
        ({"value": 4}, {}, 4),
        ({"value": 4}, {"x": None}, 4),
        ({"value": 4}, {"x": 0}, 0),
        ({"get_from": "n"}, {"n": 2, "x": 1}, 2),
        ({"get_from": "n", "value": 4}, {"x": 1}, None),
        ({"get_from": "\u00b5m"}, {"\u03bcm": 2}, 2),
    ],
)
def test_an_input_is_seen_by_its_task_and_its_compensation_alone(ran, entry, data, expected):
    def look(data):
        ran.append(data["x"])

    reader = task("a", look, inputs=[{"name": "x", "type_hint": "int", **entry}], compensate=look)
    assert run(reader, data=data).data == data
    failed(reader, task("b", fail, "a"), data=data)
    assert ran == [expected] * 3


def test_outputs_are_stored_under_set_to():
    outputs = [
        {"name": "id", "set_to": "charge"},
        {"name": "id", "set_to": "last"},
        {"name": "fee", "set_to": "cost", "value": 2},
        {"name": "absent", "set_to": "nowhere"},
    ]
    result = run(task("a", lambda data: {"id": 7, "more": 1}, outputs=outputs), data={"id": 0})
    assert result.outputs["a"] == {"charge": 7, "last": 7, "cost": 2, "more": 1}
    assert result.data == {"id": 0, **result.outputs["a"]}


@pytest.mark.parametrize("handler", [lambda data: data.update(x=data["x"]), lambda data: data])
def test_an_output_that_is_assigned_or_handed_through_is_stored_under_set_to(handler):
    keys = {"inputs": {"x": 1}, "outputs": [{"name": "x", "set_to": "y"}]}
    assert run(task("a", handler, **keys)).data["y"] == 1


def test_a_handler_need_not_take_antikytheras_execution_mode():
    params = {"box": "S", "execution_mode": "COMPETITIVE"}
    assert run(task("a", lambda data, box: {"box": box}, params=params)).data == {"box": "S"}


def test_a_compensation_finds_a_renamed_output_under_both_names(ran):
    failed(
        task(
            "a",
            lambda data: {"id": 7},
            outputs=[{"name": "id", "set_to": "charge"}],
            compensate=lambda data: ran.append(dict(data)),
        ),
        task("b", fail, "a"),
        data={"id": 0},
    )
    assert ran == [{"id": 7, "charge": 7}]


def test_a_skipped_task_or_region_writes_the_values_in_a_list_of_outputs():
    def declares(name):
        return [{"name": "x", "value": 1, "set_to": name}, {"name": "no value"}]

    result = run(
        task("a", fail, condition="False", outputs=declares("a")),
        task("b", fail, condition="False", scope_start={}),
        task("c", fail, "b", scope_end="b", outputs=declares("c")),
        task("d", fail, condition="False", outputs={"d": 1}),
    )
    assert (result.data, result.outputs) == ({"a": 1, "c": 1}, {})


def test_a_condition_sees_params_then_inputs_then_the_data(ran):
    run(
        task(
            "a",
            lambda data, a: ran.append(a),
            condition="(a, b, c, d) == ('param', 'input', 'data', 'data')",
            params=dict.fromkeys("abc", "param"),
            inputs=[
                {"name": "b", "value": "input"},
                {"name": "c", "get_from": "b"},
                {"name": "d", "get_from": "c"},
            ],
        ),
        data={"c": "data"},
    )
    assert ran == ["param"]


@pytest.mark.parametrize(("condition", "runs"), [("n > 5", False), ("n < 5", True), ("", True)])
@pytest.mark.parametrize("region", [{}, {"scope_start": {}, "scope_end": "a"}])
def test_a_condition_may_be_a_param_and_an_empty_one_is_none(condition, runs, region):
    for keys in ({"condition": condition}, {"params": {"condition": condition}}):
        result = run(task("a", nothing, **keys, **region), data={"n": 1})
        assert result.states["a"] == ("SUCCEEDED" if runs else "SKIPPED")


def test_time_stamps_are_given_only_where_they_are_declared():
    before = time.time()
    data = run(
        task("plain", "system.start", outputs=[{"name": "start_time"}]),
        task("start", "system.start", outputs=[{"name": "process_start_time", "set_to": "began"}]),
        task("end", "system.end", "start", outputs=[{"name": "process_end_time"}]),
    ).data
    assert list(data) == ["began", "process_end_time"]
    assert before <= data["began"] <= data["process_end_time"] <= time.time()


def test_a_sleep_takes_one_second_unless_it_is_told(monkeypatch, ran):
    monkeypatch.setattr(gevent, "sleep", ran.append)
    run(task("a", "system.sleep"), task("b", "system.sleep", "a", params={"duration": 0.5}))
    assert ran == [1, 0.5]


def test_an_inner_blueprint_has_data_of_its_own(ran):
    def double(data):
        ran.append(dict(data))
        return {"twice": data["n"] * 2, "scratch": True}

    def doubling(id, source):
        inputs, outputs = [{"name": "n", "get_from": source}], [{"name": "twice", "set_to": id}]
        return call(id, "inner", inputs=inputs, outputs=[*outputs, {"name": "never"}])

    result = run(
        doubling("a", "x"),
        doubling("b", "y"),
        data={"x": 1, "y": 5},
        blueprints=blueprints(inner=[task("double", double)]),
        limit=1,
    )
    assert ran == [{"n": 1}, {"n": 5}] and result.data == {"x": 1, "y": 5, "a": 2, "b": 10}
    assert result.states == {"a": "SUCCEEDED", "b": "SUCCEEDED"}


def test_an_inner_blueprint_fails_and_is_retried_as_a_region(ran):
    jams = [OSError()]

    def label(data):
        if jams:
            raise jams.pop()

    def pack(data):
        enqueue(ran.append, f"packed with {len(jams)} jams ahead")

    inner = [
        task("pack", pack, compensate=lambda data: ran.append("unpacked")),
        task("label", label, "pack"),
    ]
    run(
        call("a", "in", scope_start=retry(1), scope_end="a"), blueprints=blueprints(**{"in": inner})
    )
    assert ran == ["unpacked", "packed with 0 jams ahead"]


def test_a_later_failure_compensates_the_tasks_of_inner_blueprints(ran):
    def undo(label):
        return lambda data: ran.append((label, data.get("n")))

    error = failed(
        task("first", nothing, compensate=undo("first")),
        call("a", "middle", "first", inputs={"n": 1}, compensate=undo("a")),
        call("b", "inner", "a"),
        call("c", "bad", "b"),
        blueprints=blueprints(
            middle=[call("deep", "inner", inputs=[{"name": "n"}])],
            inner=[task("t", nothing, compensate=undo("t"))],
            bad=[task("t", fail)],
        ),
    )
    assert ran == [("t", None), ("a", 1), ("t", 1), ("first", None)]
    assert list(error.run.states.values()) == ["COMPENSATED"] * 3 + ["FAILED"]
    assert "task 't' in 'c': ValueError: boom" in str(error) and len(error.errors) == 1


def test_inner_blueprints_may_be_files(tmp_path):
    inner = {"id": "x", "tasks": [task("t", "system.end", outputs={"n": 1})]}
    outer = {"id": "w", "tasks": [call("a", "x", outputs=[{"name": "n"}])]}
    (tmp_path / "inner.json").write_text(json.dumps(inner))
    (path := tmp_path / "outer.json").write_text(json.dumps(outer))
    assert Workflow.from_file(path, blueprints={"x": tmp_path / "inner.json"}).run().data == {
        "n": 1
    }
    (tmp_path / "inner.json").write_text("{,")
    with pytest.raises(WorkflowDefinitionError, match=r"outer\.json: .*inner\.json\): line 1"):
        Workflow.from_file(path, blueprints={"x": str(tmp_path / "inner.json")})


def tower(height, width):
    """Blueprint 0 calls blueprint 1 `width` times, and so on."""
    levels = {str(n): [call(f"t{k}", str(n + 1)) for k in range(width)] for n in range(height)}
    return blueprints(**levels, **{str(height): []})


DYNAMIC = {"blueprint": {"dynamic": {"blueprint": "0", "sequencer": "each"}}}
REFUSALS = {
    "unknown inner blueprint '0'. Give it in blueprints=": ([call("a", "0")], {}),
    "Did you mean 'inner'": ([call("a", "iner")], blueprints(inner=[])),
    "in a circle: w -> w": ([call("a", "w")], {}),
    "in a circle: x -> y -> x": (
        [call("a", "x")],
        blueprints(x=[call("b", "y")], y=[call("c", "x")]),
    ),
    "expand past the limit of 100000 tasks": ([call("a", "0")], tower(30, 2)),
    "limit of 32 deep": ([call("a", "0")], tower(2000, 1)),
    "'b': blueprint '0': task 't0'": ([call("a", "20"), call("b", "0")], tower(32, 1)),
    "'a': a dynamic system.composite": ([call("a", "0", params=DYNAMIC)], tower(0, 0)),
    "'a': blueprint 'x': task 'b': unknown type": (
        [call("a", "x")],
        blueprints(x=[task("b", "?")]),
    ),
    "unexpected keyword argument 'n'": (
        [call("a", "0", params={"blueprint": {"static": "0"}, "n": 1})],
        tower(0, 0),
    ),
    "must be a mapping from id": ([], [{"id": "x"}]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_inner_blueprints_that_cannot_run_are_refused_by_name(message):
    tasks, given = REFUSALS[message]
    with pytest.raises(WorkflowDefinitionError, match=re.escape(message)):
        Workflow.from_dict({"id": "w", "tasks": tasks}, blueprints=given)


def test_the_deepest_inner_blueprints_allowed_run():
    assert run(call("a", "0"), blueprints=tower(31, 1)).states == {"a": "SUCCEEDED"}
