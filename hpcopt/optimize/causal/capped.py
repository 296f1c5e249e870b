"""Producers under a cap, which the simulator cuts back alike, so that only their ratios matter.

A well *asks* for so many times its rate: what it would give on its own control, over what it gives.
All ask for more than their plan, which keeps the field at the cap. Where the reservoir's pressure
has risen so far above their bounds that some must ask for more, that *forces* the cap to bind.
"""

import numpy as np

from hpcopt.arrays import Mask, Matrix, Vector
from hpcopt.optimize.causal import constants
from hpcopt.optimize.causal.well_model.responses import WellModel
from hpcopt.optimize.problem import Problem


def producing_under(problem: Problem, limits: Mask) -> Mask:
    """(wells, steps) the producers, in the steps of those of the limits that are capped."""
    assert problem.wells is not None
    steps = np.zeros(len(problem.step_lengths), dtype=bool)
    rows = problem.constraints[np.flatnonzero(limits & problem.is_capped)]
    steps[problem.output_step[rows.indices]] = True
    return np.asarray(steps & (problem.wells.group == 0)[:, None])


class Asks:
    """`slope` is what a unit of rate adds to a control, and `ends` are for the least and most."""

    def __init__(
        self,
        model: WellModel,
        under_cap: Mask,
        achieved: Matrix,
        slope: Matrix,
        ends: tuple[Matrix, Matrix],
    ) -> None:
        wells, rates = model.wells, model.rates[:-1]
        free = (wells.control >= 0) & (wells.group == 0)[:, None]
        self._slope, self._ends, self._typical = slope, ends, model.seen.typical
        self._on_rates = bool((free & wells.on_rate).any())
        self._cells = free & ~wells.on_rate & under_cap & self._flows(rates)
        # A well's own factor on the step's usual ask keeps what the model misses at the iterate.
        now = np.maximum(self._of(model.seen.targets[0], achieved, rates), 1.0)
        now = np.ma.array(now, mask=~self._cells)
        self._own = (now / np.ma.median(now, axis=0).filled(1.0)).filled(1.0)
        #: (steps,) where the cap is forced.
        self.forced = (
            self._cells & model.mean(model.seen.capped).astype(bool) & (achieved > ends[0])
        ).any(axis=0)
        #: The share of what it asks for at least that a well can be cut to, by others asking more.
        self.cut = np.where(self.forced & self._cells, 1 / self._range(achieved, rates)[1], 1.0)

    def _flows(self, rates: Matrix) -> Mask:
        return rates > constants.FAINT * self._typical

    def _of(self, controls: Matrix, achieved: Matrix, rates: Matrix) -> Matrix:
        least = constants.TRICKLE * self._typical
        return 1 + (controls - achieved) / (self._slope * np.maximum(rates, least))

    def _range(self, achieved: Matrix, rates: Matrix) -> tuple[Vector, Vector]:
        """The least and the most that a step's wells can all ask for within their bounds."""
        flows = self._cells & self._flows(rates)
        least, most = (self._of(end, achieved, rates) / self._own for end in self._ends)
        most = np.where(flows, most, np.inf).min(axis=0)
        return np.where(flows, least, 1.0).max(axis=0, initial=1.0), np.clip(most, 1.0, 1e3)

    def extra(self, achieved: Matrix, rates: Matrix, at_cap: Mask) -> Matrix:
        """The share by which each control asks for more than its plan.

        The ratios of wells on pressures are the surer the more all ask for, since an error in the
        reservoir's pressure then counts for less. Flow is faster too, with no well about to switch.
        """
        if self._on_rates:
            return np.where(at_cap, constants.OVERSHOOT, 0.0)
        least, most = self._range(achieved, rates)
        extra = np.maximum(
            constants.FORCED_ASK * (least - 1), constants.PRESSURE_OVERSHOOT * at_cap.any(axis=0)
        )
        usual = np.minimum(1 + extra, most)
        return np.asarray((self._own * usual - 1) * (at_cap | (self._cells & (least > 1.0))))
