import pytest

from tests.support import ROOT, python

RUN = "import runpy, sys; runpy.run_path(sys.argv[1], run_name='__main__')"


@pytest.mark.slow
def test_the_demo_leaks_and_loses_nothing():
    table = python(RUN, ROOT / "examples/shop/demo.py").stdout.splitlines()[-3:]
    paid, declined, crashed = ([int(cell) for cell in line[16:].split()] for line in table)
    assert paid[0] + declined[0] + crashed[0] == 3000
    assert paid[0] == paid[1] < paid[2] and paid[3:] == [0, 0, 0]
    for orders, stored, delivered, dropped, leaked, lost in (declined, crashed):
        assert dropped > orders and stored == delivered == leaked == lost == 0


def test_the_shipping_example_mails_once_for_each_parcel():
    words = [
        line.split(" ")[0]
        for line in python(RUN, ROOT / "examples/shipping/ship.py").stdout.splitlines()
    ]
    assert words[:7] == ["packed", "unpacked", "packed", "packed", "mail:", "mail:", "flowchart"]
