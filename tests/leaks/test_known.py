"""The file of known leaks, entry by entry."""

import pytest

from airlock_green._leaks.findings import Leak, Risk, Send
from airlock_green._leaks.report.known import KnownLeaks
from airlock_green._leaks.report.recording import Sighting
from airlock_green._leaks.report.sites import Project
from airlock_green._leaks.stack import Line


def sighting(file, *linenos):
    lines = tuple(Line(str(file), lineno, "shop", True) for lineno in linenos)
    leak = Leak("http", "POST", str(file), linenos[0], None)
    return Sighting(Send(leak, lines, Risk.LOW, "requests", False, True), "test")


@pytest.fixture
def new_lines(tmp_path):
    """Write a file for one source, and return the lines of another that it does not let pass."""

    def run(folder, source, chains):
        file = tmp_path / folder / "my shop.py"
        file.parent.mkdir()
        file.write_text(source)
        return Project(file.parent), [sighting(file, *chain) for chain in chains]

    def new_lines(before, chains_before, after, chains_after):
        project, sightings = run("before", before, chains_before)
        KnownLeaks(project).write(tmp_path / "leaks.txt", sightings)
        project, sightings = run("after", after, chains_after)
        known = KnownLeaks.read(tmp_path / "leaks.txt", project)
        new, _ = known.compare({route for each in sightings for route in known.routes_of(each)})
        return sorted(route.places[-1].lineno for route in new)

    return new_lines


@pytest.mark.parametrize(
    ("after", "reached", "new"),
    [
        ("def a():\n    x = post(1)\ndef b():\n    post(2)\n", [2, 4], []),  # Reworded.
        ("def c():\n    post(1)\ndef b():\n    post(2)\n", [2, 4], []),  # Renamed.
        ("def a():\n    post(1)\n    post(1)\n", [2, 3], [3]),  # Once more.
        ("def a():\n    post(1)\n    post(3)\n", [3], [3]),  # Beside one that was not reached.
        ("def a():\n    post(1)\ndef c():\n    post(3)\n", [2, 4], [4]),  # For a mended one.
    ],
)
def test_a_known_line_may_change_but_makes_room_for_no_other(after, reached, new, new_lines):
    before = "def a():\n    post(1)\ndef b():\n    post(2)\n"
    assert new_lines(before, [[2], [4]], after, [[n] for n in reached]) == new


HELPERS = "def send():\n    post()\ndef welcome():\n    send()\ndef view():\n    welcome()\n"


@pytest.mark.parametrize(
    ("after", "chains", "new"),
    [
        (HELPERS.replace("post()", "post(1)"), [[2, 4, 6]], []),
        (HELPERS.replace("    welcome()", "    welcome(1)"), [[2, 4, 6]], []),
        (HELPERS.replace("view", "signup"), [[2, 4, 6]], []),
        (HELPERS + "def other():\n    send()\n", [[2, 4, 6], [2, 8]], [8]),
        (HELPERS + "def other():\n    welcome()\n", [[2, 4, 8]], [8]),
        (HELPERS + "    welcome()\n", [[2, 4, 6], [2, 4, 7]], [7]),
    ],
)
def test_a_new_caller_is_new_however_far_it_is_from_the_send(after, chains, new, new_lines):
    assert new_lines(HELPERS, [[2, 4, 6]], after, chains) == new


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("format 3\n", "needs a later airlock-green"),
        ("format 2\nsmtp\n", "line 2 is not"),
        ("format 2\nsmtp 1a send shop.py <- 2b view\n", "line 2 is not"),
        ("fax 1a send shop.py\n", "line 1 is not"),
    ],
)
def test_a_file_that_cannot_be_understood_is_refused(text, error, tmp_path):
    (tmp_path / "leaks.txt").write_text(text)
    with pytest.raises(ValueError, match=error):
        KnownLeaks.read(tmp_path / "leaks.txt", Project(tmp_path))
