"""The optimizer's own time and memory, on the paper's field cut into so many steps.

python -m benchmarks.optimizer.overhead STEPS SIMULATIONS
"""

import resource
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import hpcopt
from benchmarks.optimizer.fields import FIELDS
from benchmarks.optimizer.tasks import write_proxy_study
from hpcopt.optimize import ask_tell
from hpcopt.optimize.state import State


def main(steps: int, simulations: int) -> None:
    seconds, tell = [], ask_tell.tell

    def timed(*arguments: object) -> State:
        began = time.thread_time()
        state = tell(*arguments)
        seconds.append(time.thread_time() - began)
        return state

    ask_tell.tell = timed
    field = replace(FIELDS["paper"], step_days=(3600 / steps,) * steps)
    with tempfile.TemporaryDirectory() as folder:
        study = write_proxy_study(field, "infeasible", Path(folder))
        hpcopt.run(study, Path(folder, "run"), workers=1, max_simulations=simulations)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{30 * steps:,} controls, {len(seconds)} rounds: {np.mean(seconds):.2f} s on average, "
        f"{max(seconds):.2f} s at most; {megabytes:,.0f} MB"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
