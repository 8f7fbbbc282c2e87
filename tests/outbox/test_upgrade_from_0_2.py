"""Release 0.2 and this code share a database that has only the table of 0.2."""

import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import sqlalchemy as sa
from cryptography.fernet import Fernet

from airlock_green import UsageError, enqueue, scope
from airlock_green.outbox import Outbox
from tests.outbox.helpers import only_on
from tests.support import ROOT, python
from tests.support.ledger import entries
from tests.support.marks import thorough
from tests.support.releases import unpack_release
from tests.support.servers import Process

APP = Path(__file__).with_name("side_by_side_app.py")

pytestmark = pytest.mark.slow


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    return unpack_release("777ba12", tmp_path_factory.mktemp("release"))


@pytest.fixture
def start(release, database_url, ledger):
    with ExitStack() as stack:

        def start(name, *steps):
            source = release if name == "old" else ROOT
            env = {"PYTHONPATH": f"{source}:{ROOT}", "LEDGER": ledger}
            process = Process([sys.executable, APP, database_url, name, *steps], env)
            process.source = source
            return stack.enter_context(process)

        yield start


def output_of(process):
    """What it printed and logged, once it has ended well."""
    assert process.popen.wait(120) == 0, process.log
    first, _, rest = process.log.partition("\n")
    assert first == f"Running {process.source}/airlock_green/__init__.py"
    return rest


@pytest.mark.parametrize(
    "relays",
    [thorough(["old"]), thorough(["new"]), ["old", "new"]],
    ids="+".join,
)
@only_on("postgresql", thorough=["sqlite", "mariadb"])
def test_each_release_delivers_what_both_have_written(start, engine, ledger, relays):
    output_of(start("old", "create"))
    running = {name: start(name, "write", *["relay"] * (name in relays)) for name in ("old", "new")}
    outputs = {name: output_of(process) for name, process in running.items()}

    ran = entries(ledger)
    assert {relay for relay, *_ in ran} <= set(relays)
    assert sum(step == "once" for *_, step, _ in ran) == 1
    for writer in ("old", "new"):
        for id in (f"{writer}-{number}" for number in range(20)):
            own = [entry for entry in ran if entry[2] == id and entry[3] != "once"]
            assert [step for *_, step, _ in own if step != "later"] == [0, 1, 2] and len(own) == 4
            assert {(each[1], each[4]) for each in own} == {(writer, f"https://shop.example/{id}")}
    assert "airlock_outbox_" not in outputs["new"]  # It is silent about the tables that it lacks.
    assert sorted(sa.inspect(engine).get_table_names()) == ["airlock_outbox", "order"]
    outbox = Outbox(engine)
    assert [letter.error for letter in outbox.dead_letters()] == ["GiveUp: no such address"] * 2
    assert outbox.status().relays is None


@only_on("sqlite")
def test_an_upgrade_alone_adds_no_table_to_an_apps_metadata(start, engine):
    output_of(start("new", "create"))
    assert sorted(sa.inspect(engine).get_table_names()) == ["airlock_outbox", "order"]
    with pytest.raises(UsageError, match="create_table"):
        Outbox(engine).pause("note")


@only_on("sqlite", thorough=["postgresql"])
@pytest.mark.parametrize(
    ("options", "keys"),
    [
        ({"order": "k"}, None),
        thorough({"replace": "k"}, None),
        thorough({"not_after": 3600}, None),
        thorough({}, [Fernet.generate_key()]),
    ],
)
def test_a_row_of_format_3_outlives_an_old_relay(release, engine, database_url, ran, options, keys):
    outbox = Outbox(engine, keys=keys)
    outbox.table.create(engine)
    with scope(executor=outbox):
        enqueue(outbox.task(lambda n: ran.append(n), name="note"), 7, _dispatch_options=options)
    old_relay = "import sys, airlock_green.outbox as o; o.Outbox(sys.argv[1]).relay(once=True)"
    python(f"import sys; sys.path.insert(0, {str(release)!r}); {old_relay}", database_url)
    assert "format 3" in outbox.dead_letters()[0].error
    assert outbox.retry() == outbox.relay(once=True) == 1 and ran == [7]
