"""``pytest --airlock-leaks`` on an app that has never heard of the library."""

import re

import pytest

from tests.support.marks import thorough

SHOP = """\
import subprocess, threading
import flask, flask_mail, flask_sqlalchemy

app = flask.Flask(__name__)
app.config.update(TESTING=True, SQLALCHEMY_DATABASE_URI="sqlite://", MAIL_SERVER="mail.example")
db, mail = flask_sqlalchemy.SQLAlchemy(app), flask_mail.Mail(app)

class Order(db.Model):
    id = db.Column(db.Integer, primary_key=True)

with app.app_context():
    db.create_all()

def send_later():
    with app.app_context():
        mail.send_message("Hi", sender="a@shop.example", recipients=["b@shop.example"])

@app.post("/signup")
def signup():
    threading.Timer(0.05, send_later).start()
    return ""

@app.post("/checkout")
def checkout():
    db.session.execute(Order.__table__.insert())
    subprocess.run(["true", "secret"])
    db.session.commit()
    return ""
"""
TESTS = """\
import subprocess, pytest
from shop import app

@pytest.mark.parametrize("path", ["checkout", "checkout", "signup"])
def test_post(path):
    subprocess.run(["true"])
    assert app.test_client().post(path).status_code == 200
"""


@pytest.fixture
def run(pytester):
    pytester.makepyfile(shop=SHOP, test_shop=TESTS)
    return lambda *args: pytester.runpytest_subprocess(
        "-p", "no:hypothesispytest", "-p", "no:anyio", *args
    )


def rows(result):
    return [re.split(r"  +", line) for line in result.outlines if re.match(r"shop.py:\d", line)]


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], thorough(["-n", "2"])])
def test_the_table_has_each_line_once_and_the_uncommitted_first(run, flags):
    result = run("--airlock-leaks", *flags)
    assert result.ret == 0
    assert rows(result) == [
        ["shop.py:26", "process", "true", "2", "yes", "test_shop.py::test_post[checkout0]"],
        ["shop.py:20", "smtp", "mail.example:25", "1", "no", "test_shop.py::test_post[signup]"],
    ]
    result.stdout.fnmatch_lines(["*airlock-green: 2 leaking lines*", "  smtp * enqueue(mail.send*"])


@pytest.mark.slow
def test_the_file_is_written_once_and_then_only_a_new_line_fails(run, pytester, tmp_path):
    file, shop = tmp_path / "ci" / "leaks.txt", pytester.path / "shop.py"
    flags = "--airlock-leaks-file", str(file)
    assert "was not written" in run(*flags, "-k", "nothing").stdout.str() and not file.exists()
    assert run(*flags).ret == 0
    written = file.read_text()
    assert "checkout shop.py" in written and "secret" not in written

    shop.write_text("# Every line moves.\n" + SHOP)
    result = run(*flags)
    assert result.ret == 0 and "no new leaking lines, 2 known" in result.stdout.str()

    shop.write_text(SHOP.replace("    db.session.commit()", "    subprocess.run(['false'])"))
    result = run(*flags, "-n", "2")
    assert (result.ret, [row[0] for row in rows(result)]) == (1, ["shop.py:27"])
    assert file.read_text() == written


@pytest.mark.slow
def test_a_file_of_something_else_is_refused_and_left_alone(run, pytester):
    result = run("--airlock-leaks-file=shop.py")
    assert result.ret == pytest.ExitCode.USAGE_ERROR and "line 1 is not" in result.stderr.str()
    assert (pytester.path / "shop.py").read_text() == SHOP.strip()
