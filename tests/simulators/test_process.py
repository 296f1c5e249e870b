"""What is quoted of a program that fails."""

import signal

import pytest

from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.process import Exit

TRACE = [
    "*** Process received signal ***",
    "Signal: Aborted (6)",
    "Signal code:  (-6)",
    "Failing at address: (nil)",
    *(f"[{depth:2}] /lib/libc.so.6(abort+0xd3)[0x7f00]" for depth in range(30)),
    "*** End of error message ***",
]


@pytest.mark.parametrize("last", ["flow: Wells.cpp:96: Assertion `x >= 0' failed.", "Time step 7"])
def test_a_crash_quotes_the_program_and_not_the_stack_trace_after_it(last):
    printed = "\n".join([last, *(f"[node-1.site:4711] {line}" for line in TRACE)])
    with pytest.raises(SimulationFailure) as caught:
        Exit("Flow", -signal.SIGABRT, printed).check()
    assert str(caught.value) == f"Flow was ended (Aborted). Flow said:\n  {last}"
