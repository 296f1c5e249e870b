"""What simulations say of each well: its rate, its phases, its pressure, and what held it back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.optimize.causal.well_model import constants
from hpcopt.optimize.problem import History, Wells


def are_reported(wells: Wells | None, history: History, simulations: Indices) -> Mask:
    """Which of the simulations gave their wells' rates."""
    if wells is None or history.streams is None:
        return np.zeros(len(simulations), dtype=bool)
    return np.asarray(np.isfinite(history.streams[simulations, 0, 0, 0]))


@dataclass(frozen=True)
class Observed:
    """Arrays are (simulations, wells, steps). Some have the rest of the field as a last well."""

    wells: Wells
    rates: Matrix  # with the rest: as volumes in the reservoir
    fractions: Matrix  # with the rest, and an axis for the phases: each one's rate over that
    pressures: Matrix  # NaN where unknown
    peaks: Matrix  # of the controlled rate inside each step; NaN where unknown
    targets: Matrix  # the controls

    @classmethod
    def of(cls, wells: Wells, history: History, simulations: Indices) -> "Observed":
        assert history.streams is not None
        streams = history.streams[simulations]
        rates = wells.volumes @ streams[:, :, :-2]
        fractions = streams[:, :, :-2] / np.where(rates > 0, rates, np.inf)[:, :, None]
        targets = wells.low + wells.span * history.controls[simulations][:, wells.control]
        pressures = streams[:, :-1, -2]
        pressures = np.where(pressures > 0, pressures, np.where(wells.on_rate, np.nan, targets))
        return cls(wells, rates, fractions, pressures, streams[:, :-1, -1], targets)

    @cached_property
    def typical(self) -> float:
        """The mean rate of a controlled producer; without any that flow, of any well."""
        producing = self.rates[:, :-1][:, self.wells.group == self.wells.group.min()].mean()
        return (
            float(producing if producing > 1e-3 * self.rates.mean() else self.rates.mean()) or 1.0
        )

    @cached_property
    def usual(self) -> Vector:
        """Each well's mean rate, drawn towards the typical one."""
        of_own, of_typical = constants.USUAL_RATE_WEIGHTS
        return of_own * self.rates.mean(axis=(0, 2)) + of_typical * self.typical

    @cached_property
    def flowing(self) -> Mask:
        return np.asarray(self.rates > constants.FLOWING * self.usual[:, None])

    @cached_property
    def _counted(self) -> Matrix:
        shares = np.einsum("wtp,nwpt->nwt", self.wells.phases, self.fractions[:, :-1])
        return shares * self.rates[:, :-1]

    @cached_property
    def efficiency(self) -> Matrix:
        """(wells, 1) the share of a rate that a well gives, where it is the same for any rate."""
        shares = self._counted / np.where(
            self.wells.on_rate & (self.targets > 0), self.targets, np.inf
        )
        most = shares.max(axis=(0, 2), keepdims=True)
        targets = np.where(shares >= most * (1 - constants.MISSED / 2), self.targets, np.nan)
        spread = np.fmax.reduce(targets, axis=0) > constants.DIFFERENT_RATES * np.fmin.reduce(
            targets, axis=0
        )
        return np.where(spread.any(axis=1, keepdims=True) & (most[0] > 0), most[0], 1.0)

    @cached_property
    def achieved(self) -> Matrix:
        """The step's average of what each control sets."""
        return np.where(self.wells.on_rate, self._counted / self.efficiency, self.pressures)

    @cached_property
    def short(self) -> Mask:
        """Where a well did not reach its rate, for some of the step or all of it."""
        least = self.targets * (1 - constants.MISSED) - 1e-6 * self.wells.span
        return np.asarray(self.wells.on_rate & (self.achieved < least))

    @cached_property
    def capped(self) -> Mask:
        """Where a limit on its rate kept a producer from being drawn down to its pressure."""
        above = self.achieved > self.targets * (1 + constants.MISSED)
        return np.asarray(~self.wells.on_rate & self.flowing[:, :-1] & above)

    @cached_property
    def stopped(self) -> Mask:
        """Where a producer's pressure was above the reservoir's."""
        return np.asarray(~self.wells.on_rate & ~self.flowing[:, :-1])

    @cached_property
    def reach(self) -> Matrix:
        """The least control that would have done the same, or the most for a capped well."""
        most = np.fmax(self.peaks, self.achieved * (1 + 2 * constants.MISSED))
        rates = np.where(self.short, np.minimum(most, self.targets), self.targets)
        return np.where(self.capped, self.achieved, rates)

    @cached_property
    def pressure_limit(self) -> Matrix:
        """(wells, steps) the study's, or else the furthest pressure at which a well has stayed."""
        sign = np.where(self.wells.group == 0, -1.0, 1.0)[:, None]
        held = self.flowing[:, :-1] & self.short
        pressures = np.where(held, sign * self.pressures, np.nan)
        furthest = np.fmax.reduce(pressures, axis=(0, 2))[:, None]
        stayed = np.isclose(pressures, furthest, rtol=1e-5).sum(axis=(0, 2))[:, None] > 1
        given = self.wells.pressure_limit
        return np.where(np.isnan(given), np.where(stayed, sign * furthest, np.nan), given)

    def overreach(self, is_start: bool) -> float:
        """From 0 to 1, how far the controls of one point lie beyond having an effect.

        A step leaves a well that it stops at the edge of flowing, but the start may be anywhere.
        """
        wells, target = self.wells, self.targets[0]
        reach = np.clip(self.reach, wells.low, wells.low + wells.span)
        beyond = np.abs(reach - target).min(axis=0) / np.where(target > 0, target, np.inf)
        if is_start and (self.stopped.all(axis=0) & (target > wells.low)).any():
            return 1.0
        return float(
            np.clip(constants.OVERREACH_SLOPE * (beyond.max() - constants.OVERREACH_FROM), 0.0, 1.0)
        )
