import math

import pytest

from stress.relays import Excuse, Run, explain_repeats
from stress.tally import Tally

FIRST = Run(scope=7, number=0, pid=1, attempt=1, started=100)
AGAIN = FIRST._replace(pid=2, attempt=2, started=104)


@pytest.mark.parametrize(
    ("later", "excuse", "offence"),
    [
        (AGAIN, Excuse("SIGKILL", 1, 101, math.inf), None),
        (AGAIN, Excuse("restart", None, 99, 101), None),
        (AGAIN, Excuse("SIGKILL", 2, 101, math.inf), "relay 1 was healthy"),
        (AGAIN, Excuse("SIGKILL", 1, 110, math.inf), "relay 1 was healthy"),
        (AGAIN._replace(attempt=1), Excuse("restart", None, 99, 101), "had lost its lease"),
        (AGAIN._replace(pid=3), Excuse("restart", None, 99, 101), "had forked"),
    ],
)
def test_a_repeat_is_a_fault_unless_it_has_a_cause(later, excuse, offence):
    tally = Tally()
    explain_repeats([FIRST, later], {1, 2}, [excuse], tally)
    if offence is None:
        assert (tally.faults, tally.notes) == (0, {f"after {excuse.fault}": 1})
    else:
        assert tally.faults == 1 and offence in tally.first_offender
