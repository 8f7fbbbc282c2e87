import functools
import json
import re

import pytest

from airlock_green.workflow import Workflow, WorkflowDefinitionError, WorkflowFailed
from tests.support import fail


def task(id, *depends_on, **keys):
    return {"id": id, "type": "system.start", "depends_on": [{"id": d} for d in depends_on], **keys}


def region(policy):
    return [task("a", scope_start=policy, scope_end="a")]


def nested(depth):
    starts = [task(f"s{n}", *[f"s{n - 1}"][:n], scope_start={}) for n in range(depth)]
    ids = [f"s{depth - 1}", *(f"e{n}" for n in reversed(range(depth)))]
    return starts + [task(id, ids[n], scope_end=f"s{id[1:]}") for n, id in enumerate(ids[1:])]


TEXT = json.dumps(
    {"id": "送る", "name": "x", "version": "1.0", "tasks": [task("zählen", colour="red")]},
    ensure_ascii=False,
    indent=2,
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_load_as_people_save_them(tmp_path, encoding, newline):
    (path := tmp_path / "flow.json").write_text(TEXT, encoding, newline=newline)
    flow = Workflow.from_file(path)
    assert (flow.id, flow.run().states) == ("送る", {"zählen": "SUCCEEDED"})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"id": "a",\r\n "tasks": [}', "line 2, column 12"),
        ('{\n"id": "zä"}'.encode("cp1252"), "line 2, column 9: not valid utf-8"),
        (b"", "line 1, column 1: .* ends too early"),
        (b"```json\n{}\n```", "line 1, column 1: .* Markdown fence"),
        (b'{"id": "a",\n// why\n"tasks": []}', "line 2, column 1: invalid JSON: a comment"),
        (b'{"id": "a", "tasks": [\n /* none */]}', "line 2, column 2: invalid JSON: a comment"),
        (b'{"id": "a", "tasks": []}\n# done', "line 2, column 1: invalid JSON: a comment"),
        (b'{"id": "a",\n"tasks": [],\n}', "line 2, column 12: invalid JSON: a trailing comma"),
        (b'{"id": "a", "tasks": [{},\n\n]}', "line 1, column 25: invalid JSON: a trailing comma"),
        ("{\u201cid\u201d: 1}".encode(), "line 1, column 2: .* straight double quotes"),
        (b'{"id": None}', "line 1, column 8: .* null in lower case"),
        ('{\n\u00a0"id": 1}'.encode(), "line 2, column 1: .* invisible"),
        (b"[]", "must be an object"),
        (b'{"id": "a", "task": []}', "Did you mean 'tasks'"),
        (b'{"id": "a"}', "needs 'tasks'"),
        (b'{"id": "a", "tasks": [], "tasks": []}', "'tasks' appears twice in 'a'"),
        (b"[" * 1_000_000, "nested too deeply"),
        (b" " * (16 * 2**20 + 1), "over the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_its_place(tmp_path, content, message):
    (path := tmp_path / "flow.json").write_bytes(content)
    with pytest.raises(WorkflowDefinitionError, match=rf"flow\.json: .*{message}"):
        Workflow.from_file(path)


async def coroutine(data):
    pass


class Awaitable:
    async def __call__(self, data):
        pass


REFUSALS = {
    "'a': a cycle: a -> b -> a": [task("a", "b"), task("b", "a")],
    "'a': a cycle: a -> a": [task("a", "a")],
    "'a': duplicate id": [task("a"), task("a")],
    "'b': unknown task id 'frist'. Did you mean 'first'": [task("first"), task("b", "frist")],
    "'a': unknown type 'system.slep'": [task("a", type="system.slep")],
    "'a': unknown compensate 'undo'": [task("a", compensate="undo")],
    "'a': the handler of 'type' is a coroutine": [task("a", type=coroutine)],
    "task number 2": [task("a"), {"type": "system.end"}],
    "'a': its scope_start has no task": [task("a", scope_start={})],
    "'b': its scope_end names 'a'": [task("a"), task("b", "a", scope_end="a")],
    "'b': the region of 'a' is ended by 'a'": [*region({}), task("b", "a", scope_end="a")],
    "'b': it ends the region of 'a' but": [task("a", scope_start={}), task("b", scope_end="a")],
    "'b': its region partly overlaps the region of 'a'": [
        task("a", scope_start={}),
        task("b", "a", scope_start={}),
        task("c", "b", scope_end="a"),
        task("d", "c", scope_end="b"),
    ],
    "a dependency leaves a region and comes back": [
        task("a", scope_start={}),
        task("b", scope_start={}),
        task("c", "a", "b", scope_end="a"),
        task("d", "a", "b", scope_end="b"),
    ],
    "Did you mean 'retry_policy'": region({"retry_polcy": {"retries": 1}}),
    "Did you mean 'retries'": region({"retry_policy": {"retrys": 1}}),
    "Did you mean 'max_iterations'": region({"while_policy": {"maxIterations": 1}}),
    "The keys are constant_ms": region({"retry_policy": {"retries": 1, "backoff": {"exp": 2}}}),
    "Did you mean 'scope_start'": [task("a", scope_strat={})],
    "Did you mean 'compensate'": [task("a", compensation="system.end")],
    "Did you mean 'value'": [task("a", params=[{"name": "x", "vaule": 1}])],
    "belongs in 'scope_start'": [task("a", retry_policy={"retries": 1})],
    "retries must be at least 0": region({"retry_policy": {"retries": -1}}),
    "retries must be a whole number": region({"retry_policy": {}}),
    "constant_ms must be": region({"retry_policy": {"retries": 1, "backoff": {}}}),
    "on_failure must be": region({"retry_policy": {"retries": 1, "on_failure": "no"}}),
    "max_iterations must be": region({"while_policy": {"condition": "x", "max_iterations": 0}}),
    "nest two": region({"retry_policy": {"retries": 1}, "while_policy": {"condition": "x"}}),
    "'x = 1' is not an expression": [task("a", condition="x = 1")],
    "inner blueprints": [task("a", type="system.composite")],
    "'argument_mapping' is not supported": [task("a", argument_mapping={"x": "y"})],
    "belongs in an entry of 'outputs'": [task("a", inputs=[{"name": "x", "set_to": "y"}])],
    "belongs in an entry of 'inputs'": [task("a", params=[{"name": "x", "get_from": "y"}])],
    "belongs in a task": [task("a"), task("b", depends_on=[{"id": "a", "condition": "x"}])],
    "'y' appears twice": [task("a", outputs=[{"name": "y"}, {"name": "x", "set_to": "y"}])],
    "'get_from' of 'x' must be a string": [task("a", inputs=[{"name": "x", "get_from": 3}])],
    "the state 'SUCCEEDED' would be ignored": [task("a", state="SUCCEEDED")],
    "'cafe\u0301': duplicate id": [task("caf\u00e9"), task("cafe\u0301")],
    "unexpected keyword argument 'seconds'": [
        task("a", type="system.sleep", params={"seconds": 1})
    ],
    "duration must be": [task("a", type="system.sleep", params={"duration": "1"})],
    "missing a required argument: 'box'": [task("a", type=lambda data, box: None)],
    "the handler of 'compensate' takes (data)": [
        task("a", params={"box": 1}, compensate=lambda data: None)
    ],
    "the handler of 'compensate' is a coroutine": [task("a", compensate=Awaitable())],
    "the handler of 'condition' is a coroutine": [task("a", condition=coroutine)],
    "the handler of 'condition' takes ()": [task("a", condition=lambda: True)],
    "another one as a param": [task("a", condition="x", params={"condition": "y"})],
    "must be an expression in a string": [task("a", params={"condition": False})],
    "dependency type 'SS'": [task("a"), task("b", depends_on=[{"id": "a", "type": "SS"}])],
    "'depends_on' must be a list": [task("a", depends_on="b")],
    "limit of 1000 characters": [task("a", condition="1+" * 500 + "1")],
    "limit of 32 deep": nested(33),
    "limit of 100000": [task("a")] * 100_001,
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_bad_definition_is_refused_by_name(message):
    with pytest.raises(WorkflowDefinitionError, match=re.escape(message)):
        Workflow("w", REFUSALS[message])


@pytest.mark.parametrize(
    "key",
    [
        *("dependencies", "needs", "runAfter", "retry", "max_retries", "timeout_seconds"),
        *("when", "skip_if", "enabled", "on_failure", "rollback", "args", "for-each"),
    ],
)
def test_a_key_that_plainly_means_something_is_refused(key):
    with pytest.raises(WorkflowDefinitionError, match=f"'{key}'"):
        Workflow("w", [task("a", **{key: False})])
    with pytest.raises(WorkflowDefinitionError, match=f"'{key}'"):
        Workflow.from_dict({"id": "w", "tasks": [], key: 3})


def test_a_whole_number_may_have_a_point():
    assert Workflow("w", region({"retry_policy": {"retries": 2.0}})).run().iterations == {"a": 2}


def test_notes_and_empty_keys_are_accepted():
    notes = {"_retry": 3, "x-timeout": 1, "next_review": "May", "state": "PENDING", "needs": []}
    assert Workflow("w", [task("a", **notes)]).run().states == {"a": "SUCCEEDED"}


def test_a_decorator_may_supply_a_handlers_arguments():
    def handler(data, session):
        return {"session": session}

    wrapped = functools.wraps(handler)(lambda data: handler(data, "db"))
    assert Workflow("w", [task("a", type=wrapped)]).run().data == {"session": "db"}


def test_ids_types_and_params_compare_in_nfkc():
    nfc, nfd = "gr\u00f6\u00dfe", "gro\u0308\u00dfe"
    flow = Workflow(
        "w",
        [task(nfc, type=nfd, params={nfd: 2}, scope_start={}), task("b", nfd, scope_end=nfd)],
        {nfc: lambda data, größe: {"size": größe}},
    )
    assert flow.run().data == {"size": 2} and len(flow.scopes.get(nfc).task_fqns) == 2


@pytest.mark.parametrize(
    ("id", "label"),
    [
        ("direction LR", "direction#32;LR"),
        ("set direction  TB", "set direction#32; TB"),
        ("1. pack", "#49;. pack"),
        ("- pack", "#45; pack"),
        ("www.example.org", "www#46;example.org"),
        ("step 1.5, größe-2", "step 1.5, größe-2"),
    ],
)
def test_no_id_is_read_as_mermaids_own_syntax(id, label):
    drawing = Workflow("w", [task(id, scope_start={}, scope_end=id)]).to_mermaid()
    assert f'subgraph rt0["{label}"]' in drawing and f' t0["{label}"]' in drawing


def test_the_deepest_nesting_allowed_runs():
    assert set(Workflow("w", nested(32)).run().states.values()) == {"SUCCEEDED"}


def test_a_built_in_type_can_be_replaced():
    with pytest.raises(WorkflowFailed):
        Workflow("w", [task("a")], {"system.start": fail}).run()


def test_regions_can_be_inspected_and_applied_to_a_run():
    tasks = nested(3)
    tasks[0]["scope_start"] = {"while_policy": {"condition": "n > 0", "max_iterations": 3}}
    flow = Workflow("w", [*tasks, task("side", "s0")])
    outer, inner = flow.scopes.get("s0"), flow.scopes.get("s2")
    assert (inner.start_fqn, inner.end_fqn, inner.task_fqns) == ("w.s2", "w.e2", {"w.s2", "w.e2"})
    assert "w.side" not in outer.task_fqns and flow.scopes.get("e0") is None
    assert [scope.name for scope in flow.scopes.nested_within(outer)] == ["s1", "s2"]
    assert [outer.should_loop(n, {"n": 1}) for n in range(3)] == [True, True, False]
    run = flow.run({"n": 0})
    inner.reset_tasks(run)
    inner.skip_tasks(run, "w.s2")
    assert [run.states[id] for id in ("s2", "e2", "e1")] == ["PENDING", "SKIPPED", "SUCCEEDED"]
    assert "s2" not in run.outputs


def test_mermaid_draws_regions_and_states_with_names_escaped():
    odd = 'a"]\n<b>#'
    policy = {"while_policy": {"condition": "n > 0"}}
    flow = Workflow("w", [task("end"), task(odd, "end", scope_start=policy, scope_end=odd)])
    assert flow.to_mermaid().splitlines() == [
        "flowchart TD",
        '    t0["end"]',
        '    subgraph rt1["a#34;#93;#10;#60;b#62;#35;, while n #62; 0"]',
        '        t1["a#34;#93;#10;#60;b#62;#35;"]',
        "    end",
        "    t0 --> t1",
    ]
    assert 't0["end<br>SUCCEEDED"]:::SUCCEEDED' in flow.run({"n": 0}).to_mermaid()
