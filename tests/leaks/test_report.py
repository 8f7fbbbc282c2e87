"""The report on a suite with the habits of real ones, and on small apps."""

import re
import shutil
from pathlib import Path

import pytest

from tests.support.marks import thorough

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
QUICK = ("-q", "-p", "no:hypothesispytest", "-p", "no:anyio", "-p", "no:cacheprovider")


@pytest.fixture
def run(pytester, monkeypatch):
    def run(*flags, columns=200):
        monkeypatch.setenv("COLUMNS", str(columns))
        result = pytester.runpytest_subprocess(*QUICK, *flags, timeout=200)
        result.report = result.stdout.str().partition("airlock-green: ")[2]
        assert "failed" not in result.outlines[-1]
        return result

    pytester.makeini("[pytest]\npythonpath = .\n")
    return run


def rows(result, folder):
    """Each row's indent and place, by the comment on that line, with its kind and its rank."""
    found = []
    for indent, path, lineno, cells in re.findall(r"^( *)(\S+\.py):(\d+)(.*)", result.report, re.M):
        text = (folder / path).read_text().splitlines()[int(lineno) - 1]
        rank = re.search(r"  \d+ +(\S+)", cells)[1]
        found.append(f"{indent}{text.partition('# ')[2] or text} {rank}")
    return found


@pytest.mark.newest
def test_a_suite_with_mocks_a_helper_decorators_and_a_live_server(run, pytester):
    shutil.copytree(HERE / "bakery", pytester.path, dirs_exist_ok=True)
    (pytester.path / "tests/suite.py").rename(pytester.path / "tests/test_bakery.py")
    result = run("--airlock-leaks", "--live-server-host=127.0.0.1", "--live-server-wait=60")
    result.assert_outcomes(passed=9)
    assert rows(result, pytester.path) == [
        "send_mail yes",
        "  refund yes",
        "  welcome no",
        "    signup no",
        "  remind no",
        "  live no",
        "label maybe",
        "run maybe",
        "crm maybe",
        "connect no",
        "  page no",
        "page_the_baker no",
        "  page no",
    ]
    result.stdout.fnmatch_lines(
        [
            "*airlock-green: 6 leaking lines, 6 calling lines*",
            "  bakery/views.py:* in live * tests/test_bakery.py::test_live",
            "  smtp * flask_ext.mail.AirlockMail*",
            "Watched 9 requests.",
            "Left out 1 call that only code in test files led to.",
            "Could not classify these mocks*",
            "  bakery.notify.send_sms",
        ]
    )


#: `known_leaks_format_1.txt` was written for this app by the first release.
SHOP = """\
import subprocess
import flask

app = flask.Flask(__name__)

def print_label():
    subprocess.run(["true"])  # helper

@app.post("/ship")
def ship():
    print_label()  # ship
    return ""
"""
TESTS = """\
from unittest import mock
from shop import app

def test_every_view():
    for rule in app.url_map.iter_rules():
        if "POST" in rule.methods:
            with mock.patch("os.system"):
                assert app.test_client().post(rule.rule).status_code == 200

def test_arithmetic():
    assert 1 + 1 == 2
"""
NEW_CALLER = """
@app.post("/return")
def take_back():
    print_label()  # take_back
    return ""
"""
SEEN_ONLY_BY_FORMAT_2 = """
import os

@app.teardown_request
def clean_up(error):
    subprocess.run(["true"])  # teardown

@app.post("/mocked")
def mocked():
    os.system("true")  # mocked
    return ""
"""
NEW_SEND = """
@app.post("/bill")
def bill():
    subprocess.run(["true"])  # bill
    return ""
"""
FILE = "--airlock-leaks-file=leaks.txt"


def test_a_file_in_format_1_keeps_its_meaning(run, pytester):
    shutil.copy(HERE / "known_leaks_format_1.txt", pytester.path / "leaks.txt")
    pytester.makepyfile(shop=SHOP + NEW_CALLER + SEEN_ONLY_BY_FORMAT_2, test_shop=TESTS)
    result = run(FILE)
    assert result.ret == 0 and result.report.startswith("no new leaking lines, 1 known")
    assert "older format" in result.report

    pytester.makepyfile(shop=SHOP + SEEN_ONLY_BY_FORMAT_2 + NEW_SEND)
    result = run(FILE)
    assert (result.ret, rows(result, pytester.path)) == (1, ["bill -"])


def test_a_new_file_fails_a_new_caller_and_shows_only_that_one(run, pytester):
    pytester.makepyfile(shop=SHOP + SEEN_ONLY_BY_FORMAT_2, test_shop=TESTS)
    assert run(FILE).report.startswith("3 leaking lines, 1 calling line")
    pytester.makepyfile(shop=SHOP + SEEN_ONLY_BY_FORMAT_2 + NEW_CALLER)
    result = run(FILE)
    assert (result.ret, rows(result, pytester.path)) == (1, ["helper -", "  take_back -"])
    assert result.report.startswith("1 new leaking line, 4 known")


@pytest.mark.parametrize(
    "flags",
    [
        thorough(["-k", "arithmetic", "-n", "1"]),
        ["test_other.py"],
        thorough(["test_shop.py::test_arithmetic"]),
        [],
    ],
)
def test_a_part_of_the_suite_writes_no_file_and_gives_no_all_clear(flags, run, pytester):
    stop = "" if flags else "; pytest.exit('Enough', 0)"
    other = f"def test_it(): import pytest{stop}"
    pytester.makepyfile(shop=SHOP, test_shop=TESTS, test_other=other)
    result = run(FILE, *flags)
    assert result.report.startswith("no request was watched") and "not written" in result.report
    assert not (pytester.path / "leaks.txt").exists()


def test_an_installed_extension_is_reported_with_its_own_callers(run, pytester):
    packages = pytester.mkdir("site-packages")
    (packages / "accounts.py").write_text(
        SHOP.replace("app = flask.Flask(", "app = flask.Blueprint('a', ")
    )
    pytester.makeini("[pytest]\npythonpath = site-packages\n")
    pytester.makepyfile(
        test_accounts="""
        import accounts, flask
        def test_it():
            app = flask.Flask("testapp")
            app.register_blueprint(accounts.app)
            assert app.test_client().post("/ship").status_code == 200
        """
    )
    assert rows(run("--airlock-leaks"), packages) == ["helper -", "  ship -"]


def test_each_line_that_calls_an_unknown_mock_is_named(run, pytester):
    pytester.makepyfile(
        shop="""
        import subprocess, threading, flask
        class App(flask.Flask):
            def dispatch_request(self):
                return super().dispatch_request()
        app = App(__name__)
        def by_mock(): ...
        def by_function(): ...
        def in_a_thread(): ...
        def never_called(): ...
        @app.post("/")
        def view():
            by_mock()
            by_function()
            threading.Thread(target=in_a_thread).start()
            by_mock()
            subprocess.run(["true"])  # run
            return ""
        """,
        test_shop="""
        from unittest import mock
        import shop
        def test_it(monkeypatch):
            monkeypatch.setattr(shop, "by_function", fake := lambda: None)
            monkeypatch.setattr(shop, "never_called", lambda: None)
            with mock.patch("shop.by_mock"), mock.patch("shop.in_a_thread"):
                assert shop.app.test_client().post("/").status_code == 200
            assert shop.by_function is fake
        """,
    )
    result = run("--airlock-leaks", "-n", "1")
    assert rows(result, pytester.path) == ["run -"]
    assert result.report.partition("they replace:\n")[2].splitlines()[:-1] == [
        "  shop.by_function",
        "    called at shop.py:13",
        "  shop.by_mock",
        "    called at shop.py:12",
        "    called at shop.py:15",
        "  shop.in_a_thread",
        "    called at shop.py:14",
        "  shop.never_called",
    ]
