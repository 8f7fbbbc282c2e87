"""The layout of the report's table, and the lines that it blames."""

from pathlib import Path

import pytest

from airlock_green._leaks.findings import Risk
from airlock_green._leaks.report.sites import LeakSite, Project
from airlock_green._leaks.report.source import SourceFile
from airlock_green._leaks.report.table import advice, table
from airlock_green._leaks.stack import SourcePlace

LONG_PATH = "shop/orders/services/sending/transactional_mail_service.py"


def site(path, client="smtplib", **fields):
    target = "POST https://crm.example/api/v2/customers/*/subscriptions"
    return LeakSite(
        SourcePlace(f"/app/{path}", 120), "smtp", {target}, {client}, 3, Risk.LOW, **fields
    )


@pytest.mark.parametrize("width", [40, 64, 80, 120, 250])
def test_the_table_fits_and_keeps_each_place_that_can_fit(width):
    test = "tests/orders/test_checkout.py::TestCheckout::test_it_sends_a_receipt[card]"
    helper = site(LONG_PATH, callers={1: site("shop/views.py", test=test)})
    text = table([helper, site("shop/a.py", test=test)], Project(Path("/app")), width)
    assert max(map(len, text)) <= width
    for place in ("  shop/views.py:120", "shop/a.py:120", f"{LONG_PATH}:120"[3 - width :][-61:]):
        assert any(place in line for line in text)
    assert sum("tests/orders/test_checkout.py" in line for line in text) == 2


@pytest.mark.parametrize(
    ("client", "named"),
    [("flask_mail", ["mail"]), ("flask_mailman", ["mailman"]), ("smtplib", [])],
)
def test_the_advice_names_the_mail_class_that_fits(client, named):
    text = " ".join(advice([site("shop.py", client)]))
    assert [
        each for each in ("mail", "mailman") if f"flask_ext.{each}.AirlockMail" in text
    ] == named


SOURCE = """
def decorator(view):
    def wrapper(order):
        notify(order)
        return view(order)  # passes
    return wrapper

class Retrying:
    def __call__(self, *args):
        self.notify()
        return self.function(*args)  # passes

def with_wrapt(wrapped, instance, args, kwargs):
    return wrapped(*args, **kwargs)  # passes

def create_app(mailer):
    def notify(*args):
        mail.send_message(*args)
    @app.post("/")
    def view():
        notify()
        mailer("Hi")
    return app
"""


def test_only_the_line_where_a_decorator_calls_its_function_passes_a_call_on(tmp_path):
    (tmp_path / "shop.py").write_text(SOURCE)
    source = SourceFile(str(tmp_path / "shop.py"))
    for lineno, text in enumerate(SOURCE.splitlines(), 1):
        assert source.passes_a_call_on(lineno) == text.endswith("# passes"), text
