import datetime
import json
import re
from decimal import Decimal

import pytest

from airlock_green.workflow import Workflow, WorkflowDefinitionError
from tests.support import python
from tests.workflow.support import failed, loop, nothing, run, task

DATA = {
    "n": 3,
    "name": " Ada ",
    "price": Decimal("9.99"),
    "day": datetime.date(2020, 2, 3),
    "order": {
        "total": 12.5,
        "gro\u0308\u00dfe": 2,
        "lines": [{"sku": "a", "n": 1}, {"sku": "b", "n": 2}],
    },
    "ids": list(range(200_000)),
    "\u00b5m": 2,
    "m\u00b2": "square",
    "m2": "plain",
}


@pytest.mark.parametrize(
    "condition",
    [
        "n ** 2 == 9 and 2 ** -1 == 0.5 and 10 ** 400 > 1 << 64 and 1 ** 10 ** 30 == 1",
        "round(price * n, 1) == 30 and round(1250, -2) == 1200 and -n % 2 == 1",
        "name.strip().lower().replace('a', 'o') == 'odo' and str.upper(name[1]) == 'A'",
        "'-'.join(name.split()).ljust(4, '.') == 'Ada.' and '=' * n == '==='",
        "'%05d %s' % (n, 'x') == '00003 x' and '%(total).1f' % order == '12.5'",
        "'%d' % 10 ** 12 == f'{10 ** 12}' and f'{price:>{n * 2}.1f}' == '  10.0'",
        "f'{day:%Y}' == '2020' and day.isoweekday() == 1 and day.year < 2021",
        "sum(line.n for line in order.lines) == n and order.get('rush') is None",
        "max(['B', 'a'], key=str.lower) == 'B' and {k: 1 for k, _ in [(1, 2)]} == {**{1: 1}}",
        "[*order.lines, 0][2:] == [0] and set(order) > {'total'} and sum([[1], [2]], []) == [1, 2]",
        "199999 in ids and len(ids) > max(ids) and all(ids[i] == i for i in ids[:5000])",
        "\u00b5m == \u03bcm == 2 and order.gr\u00f6\u00dfe == 2 and m2 == 'plain'",
    ],
)
def test_everyday_expressions_hold(condition):
    assert run(task("a", nothing, condition=condition), data=DATA).states == {"a": "SUCCEEDED"}


def test_a_loops_condition_finds_a_key_in_another_spelling():
    def grow(data):
        return {"\u00b5m": data.get("\u00b5m", 0) + 1}

    flow = Workflow("w", [task("a", grow, scope_start=loop("\u00b5m < 3"), scope_end="a")])
    assert flow.run().iterations == {"a": 2} and flow.scopes.get("a").should_loop(0, DATA)


REFUSALS = {
    "frobnicate(n)": "unknown function 'frobnicate'. The functions are abs,",
    "n or lenn(n)": "Did you mean 'len'",
    "__import__('os')": "unknown function",
    "n == true": "write True for true",
    "n != NULL": "write None for NULL",
    "n.__class__": "the attribute '__class__' is not allowed",
    "'{}'.format(n)": "the attribute 'format' is not allowed",
    "(lambda: 1)()": "only a function or a method",
    "(n := 1)": "is not supported",
    "{x for x in n}": "is not supported",
    "max(*n)": "'*n' is not supported",
    "dict(**n)": "'**n' is not supported",
    "[1 for n.x in n]": "it assigns to 'n.x'",
    "n @ n": "'MatMult' is not supported",
    "-" * 900 + "1": "nested too deeply",
}


@pytest.mark.parametrize("condition", REFUSALS, ids=lambda condition: condition[:20])
def test_an_expression_that_can_never_work_is_refused_at_loading(condition):
    for keys in ({"condition": condition}, {"scope_start": loop(condition), "scope_end": "a"}):
        with pytest.raises(WorkflowDefinitionError, match=re.escape(REFUSALS[condition])):
            Workflow("w", [task("a", nothing, **keys)])


def test_a_missing_key_at_the_start_of_a_long_path_is_named():
    error = failed(task("a", nothing, condition="order" + ".next" * 100), data=DATA)
    assert "'next' does not exist" in str(error)


def test_a_function_that_simpleeval_forbids_cannot_be_taken_out_of_the_data():
    condition = "max(['1'], key=functions[0])"
    assert "forbidden" in str(
        failed(task("a", nothing, condition=condition), data={"functions": [eval]})
    )


GREEDY = [
    # Powers and rounding.
    "4000000 ** 4000000",
    "(7 ** 9999) ** 9999",
    "third ** -4000000000",
    "2 ** (third * 12000000000)",
    "int(price ** 999999)",
    "[x * x * x * x for x in [9 ** 9999]]",
    "[7 ** 9999 // 3 ** 9999 for x in 'a' * 9999]",
    "round(1, -4000000000)",
    "round(third, ndigits=4000000000)",
    "int('f' * 999999, 16) // int('f' * 499999, 16)",
    # Padding and formatting.
    *(f"'a'.{method}(4000000000)" for method in ("ljust", "rjust", "center", "zfill")),
    "str.ljust('a', 4000000000)",
    "max([4000000000], key='a'.ljust)",
    "b'a'.ljust(4000000000)",
    "'\\t'.expandtabs(tabsize=2000000000)",
    "(1).to_bytes(4000000000, 'big')",
    "'%4000000000d' % 1",
    "b'%.2000000000f' % 1",
    "'%*d' % (4000000000, 1)",
    "'%2000000000.d' % 1",
    "'%*.f' % (2000000000, 1)",
    "'%f' * 200000 % ((1e308,) * 200000)",
    "('\\ufbf9' * 2400000).encode('ascii', 'namereplace')",
    "'%(a)4000000000s' % {'a': 1}",
    "'%(a)s' * 99999 % {'a': 'a' * 99999}",
    "f'{1:4000000000}'",
    "f'{1.0:.{2 * 10 ** 9}f}'",
    # Repetition.
    "'a' * 4000000000",
    "4000000000 * [0]",
    "str([['a' * 999] * 9999] * 9999)",
    "f'{[[0.1] * 9999] * 4999}'",
    "{(((0,) * 9999,) * 9999,) * 9999}",
    "('a' * 99999).replace('a', 'a' * 99999)",
    "('a' * 99999).replace('', 'a' * 99999)",
    "('a' * 99999).join('a' * 99999)",
    "('a' * 99999).translate({97: 'a' * 99999})",
    "['a' * 999999 for x in 'a' * 9999]",
    "[text[1:] for x in 'a' * 9999]",
    "[text.upper() for x in 'a' * 9999]",
    "[" + "*text," * 160 + "]",
    "[items.extend(items) for x in 'a' * 99]",
    # Work that makes little.
    "sum([[0] * 99] * 9999, [])",
    "[-1 in items for x in 'a' * 9999]",
    "[max(text) for x in 'a' * 9999]",
    "text.rfind('ab' + 'a' * 99990)",
    "text.strip('b' * 99990 + 'a')",
    "sum(endless)",
    "'\\u4e00'.encode('punycode')",
]


@pytest.mark.slow
def test_no_expression_takes_much_time_or_memory():
    done = python(
        """
        import decimal, fractions, json, resource, sys, time
        from airlock_green.workflow import Workflow, WorkflowFailed

        data = {
            "third": fractions.Fraction(1, 3), "price": decimal.Decimal("9.99"),
            "text": "a" * 2_000_000, "items": list(range(100_000)), "endless": range(10**15),
        }
        resource.setrlimit(resource.RLIMIT_AS, (2**29, 2**29))
        for condition in json.loads(sys.argv[1]):
            print(condition, file=sys.stderr)
            resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 6, -1))
            try:
                Workflow("w", [{"id": "t", "type": "system.end", "condition": condition}]).run(data)
            except WorkflowFailed as error:
                print(type(error.errors[0].__cause__).__name__)
            else:
                print("evaluated")
        """,
        json.dumps(GREEDY),
    )
    assert dict(zip(GREEDY, done.stdout.split(), strict=True)) == dict.fromkeys(GREEDY, "OverLimit")
