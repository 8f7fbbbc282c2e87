import pytest

from tests.support import ROOT, python

DEMO = "examples/shop/demo.py"
RUN = "import runpy, sys; runpy.run_path(sys.argv[1], run_name='__main__')"


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.thorough
def test_the_demo_leaks_and_loses_nothing():
    *_, paid, declined, crashed, _, command = python(RUN, ROOT / DEMO).stdout.splitlines()
    paid, declined, crashed = ([*map(int, row[18:].split())] for row in (paid, declined, crashed))
    assert paid[0] + declined[0] + crashed[0] == 1000
    assert [paid, crashed] == [[orders] * 3 + [0, 0] for orders in (paid[0], crashed[0])]
    assert declined[1:] == [0, 0, 0, 0]
    assert command == "A command marked 100 orders, and 100 reminders came."


def test_the_shipping_example_mails_once_for_each_parcel():
    words = [
        line.split(" ")[0]
        for line in python(RUN, ROOT / "examples/shipping/ship.py").stdout.splitlines()
    ]
    assert words[:7] == ["packed", "unpacked", "packed", "packed", "mail:", "mail:", "flowchart"]
