"""Every simulation asked for so far, in the arrays that the optimizer reads."""

import numpy as np

from hpcopt.arrays import Mask
from hpcopt.optimize.problem import Batch, History, Problem, succeeded


class HistoryBuffer:
    """The History's arrays, grown in place."""

    def __init__(self, problem: Problem) -> None:
        self.count = 0
        self.controls = np.empty((0, len(problem.start)))
        self.outputs = np.empty((0, len(problem.output_step)))
        self.streams = np.empty((0, *(problem.wells.shape if problem.wells else ())))
        self.realization = np.empty(0, dtype=np.int64)
        self.arrived: Mask = np.empty(0, dtype=bool)

    def reserve(self, count: int) -> None:
        self.count = max(self.count, count)
        if count <= len(self.arrived):
            return
        blanks = dict.fromkeys(["controls", "outputs", "streams"], np.nan)
        blanks |= {"realization": -1, "arrived": False}
        for name, blank in blanks.items():
            old = getattr(self, name)
            new = np.full((count + count // 2, *old.shape[1:]), blank, old.dtype)
            new[: len(old)] = old
            setattr(self, name, new)

    def ask(self, batch: Batch) -> slice:
        rows = batch.rows
        self.reserve(rows.stop)
        self.controls[rows], self.realization[rows] = batch.controls, batch.realization
        return rows

    def failed(self, rows: slice) -> Mask:
        return self.arrived[rows] & ~succeeded(self.outputs[rows])

    def view(self) -> History:
        n = self.count
        return History(self.controls[:n], self.outputs[:n], self.realization[:n], self.streams[:n])
