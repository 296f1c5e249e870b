"""Every simulation asked for so far, in the arrays that the optimizer reads."""

import numpy as np

from hpcopt.arrays import Indices, Mask
from hpcopt.optimize.problem import Batch, History, Problem, succeeded


class HistoryBuffer:
    """The History's arrays, grown in place."""

    def __init__(self, problem: Problem) -> None:
        self.count = 0
        self._free = len(problem.start)
        self.controls = np.empty((0, self._free + len(problem.first_plan)))  # and the plans
        self.outputs = np.empty((0, len(problem.output_step)))
        self.streams = np.empty((0, *(problem.wells.shape if problem.wells else ())))
        self.realization = np.empty(0, dtype=np.int64)
        self.role = np.empty(0, dtype=np.int64)
        self.arrived: Mask = np.empty(0, dtype=bool)

    def reserve(self, count: int) -> None:
        self.count = max(self.count, count)
        if count <= len(self.arrived):
            return
        blanks = dict.fromkeys(["controls", "outputs", "streams"], np.nan)
        blanks |= {"realization": -1, "role": -1, "arrived": False}
        for name, blank in blanks.items():
            old = getattr(self, name)
            new = np.full((count + count // 2, *old.shape[1:]), blank, old.dtype)
            new[: len(old)] = old
            setattr(self, name, new)

    def ask(self, batch: Batch) -> slice:
        """A result that is here already, as after a repair, counts only for the same request."""
        rows = batch.rows
        self.reserve(rows.stop)
        same = (self.controls[rows] == batch.controls).all(axis=1)
        same &= (self.realization[rows] == batch.realization) & (self.role[rows] == batch.role)
        self.forget(batch.first + np.flatnonzero(~same))
        self.controls[rows], self.realization[rows] = batch.controls, batch.realization
        self.role[rows] = batch.role
        return rows

    def forget(self, numbers: Indices) -> None:
        self.arrived[numbers] = False
        self.outputs[numbers] = self.streams[numbers] = np.nan

    def failed(self, rows: slice) -> Mask:
        return self.arrived[rows] & ~succeeded(self.outputs[rows])

    def failed_before(self, number: int) -> Mask:
        """Whether each earlier simulation failed, of those that ended."""
        return self.failed(slice(number))[self.arrived[:number]]

    def view(self) -> History:
        n = self.count
        controls, plans = self.controls[:n, : self._free], self.controls[:n, self._free :]
        return History(
            controls, self.outputs[:n], self.realization[:n], self.streams[:n], plans=plans
        )
