"""The variables of a step: the wells' rates where they are known, and else the controls."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.optimize import linear
from hpcopt.optimize.problem import LinearLimits
from hpcopt.optimize.well_model import WellModel

# A unit step changes a rate by at most so many times its size, for a producer and an injector, and
# by no more than its control's range does. A rate's size counts half a typical one too.
_REACH = (2.0, 6.0)
# Where a well is at a limit that the model cannot see, a step may ask this much more of it.
_BLIND_STEP = 0.03
# A rate that is cut by this share is set to what it should average, whatever its peak was.
_GAP_CLOSES = 0.1
# A well whose rate would be under this much of a unit step is stopped, with this much to spare.
_TRICKLE, _STOPPING = 0.005, 0.05


@dataclass(frozen=True)
class StepSpace:
    """A step d in the controls themselves: low <= d <= high, and within `limits`."""

    origin: Vector  # the iterate, with controls that have no effect at the edge of having one
    low: Vector
    high: Vector
    limits: LinearLimits | None

    @classmethod
    def of_controls(cls, origin: Vector, limits: LinearLimits | None) -> "StepSpace":
        return cls(origin, -origin, 1 - origin, linear.on_step(limits, origin))

    @property
    def unit(self) -> Vector:
        """The size of a unit step in each variable, comparable between wells."""
        return np.ones(len(self.origin))

    @property
    def sign(self) -> Vector:
        """Whether each control rises or falls with its variable."""
        return np.ones(len(self.origin))

    def controls(self, step: Vector) -> Vector:
        return self.origin + step

    def within(self, reach: float) -> LinearLimits | None:
        """The limits that a step of at most `reach` in each variable could meet."""
        return self.limits

    def by_control(self, gradients: Matrix) -> Matrix:
        return gradients

    def relief(self, gradients: Matrix) -> Matrix:
        """The most that each control can add to functions with these gradients by control."""
        return np.full(gradients.shape, np.inf)


@dataclass(frozen=True)
class Headroom:
    """Lets producers that a step draws down to their pressure limit give more than it expects.

    A target at the expected rate would keep every shortfall and cut off every surplus. The room
    shrinks with the step, so that such a control still ends at its edge.
    """

    places: Indices  # in x
    rows: Matrix  # a well is at its limit where rows @ step >= thresholds
    thresholds: Vector
    rates: Vector  # as shares of their controls' ranges
    below: Vector  # how far the edge lies under the lower bound

    def over(self, step: Vector) -> Vector:
        share, extra = min(2 * float(np.sqrt(np.mean(step**2))), 1.0), np.zeros(len(step))
        wanted = np.maximum(share * self.rates - self.below, 0.0)
        extra[self.places] = wanted * (self.rows @ step >= self.thresholds)
        return extra


@dataclass(frozen=True)
class RateSpace(StepSpace):
    """A step in the wells' rates, which the controls `origin + slopes @ d` are expected to give."""

    slopes: Matrix
    inverse: Matrix
    scale: Vector  # the rate that a unit step adds
    stopping: Vector  # what is added to a pressure whose well is to stop
    gap: Vector  # how far a rate's average is below its control, for a well at a limit at times
    headroom: Headroom

    @property
    def unit(self) -> Vector:
        return self.scale

    @property
    def sign(self) -> Vector:
        return np.sign(self.slopes.diagonal())

    def stops(self, step: Vector) -> Mask:
        return np.asarray(step <= self.low + _TRICKLE)

    def controls(self, step: Vector) -> Vector:
        """A rate is lowered from its average, not from its peak: the gap soon closes."""
        change = self.slopes @ step
        closing = np.minimum(self.gap, _GAP_CLOSES * self.slopes.diagonal() * -self.low)
        gap = np.where(change < 0, self.gap * change / np.maximum(closing, 1e-12), change)
        extra = self.stopping * self.stops(step) + np.clip(gap, -self.gap, self.gap)
        return self.origin + change + extra + self.headroom.over(step)

    def within(self, reach: float) -> LinearLimits | None:
        assert self.limits is not None
        longest = np.minimum(np.maximum(-self.low, self.high), reach)
        room = np.minimum(-self.limits.low, self.limits.high)
        near = np.flatnonzero(abs(self.limits.matrix) @ longest > room)
        limits = self.limits
        return (
            LinearLimits(limits.matrix[near], limits.low[near], limits.high[near])
            if len(near)
            else None
        )

    def by_control(self, gradients: Matrix) -> Matrix:
        return gradients @ self.inverse

    def relief(self, gradients: Matrix) -> Matrix:
        to_stop = self.slopes.diagonal() * self.low
        return np.where(gradients * self.sign < 0, np.abs(gradients * to_stop), np.inf)


class Inflow:
    """What the controls do to the rates, in each realization: the well model, turned round.

    A cell is a well in a step. Each has one equation: its rate or its pressure is its control. If
    all that its bounds allow is out of reach, a well on a rate stays at its pressure limit. Any
    other that does not follow its control keeps its rate.
    """

    def __init__(self, model: WellModel, weights: Vector) -> None:
        wells, seen, count = model.wells, model.seen, model.bases
        self.model, self.weights = model, weights
        places = wells.control.ravel()
        self.cells: Indices = np.flatnonzero(places >= 0)[np.argsort(places[places >= 0])]
        self.span = np.where(wells.span > 0, wells.span, 1.0).ravel()
        short, capped, stopped = (
            each[:count].reshape(count, -1) for each in (seen.short, seen.capped, seen.stopped)
        )
        achieved, reach = (each[:count].reshape(count, -1) for each in (seen.achieved, seen.reach))
        self.pressures = model.levels[:, :-1, -1].reshape(count, -1)
        edges = np.where(stopped, self.pressures, reach)
        edge = np.where(capped.all(axis=0), edges.min(axis=0), edges.max(axis=0))
        self.origin = (edge - wells.low.ravel()) / self.span
        self.movable = (places >= 0) & (np.abs(self.origin - 0.5) <= 0.5 + 1e-9)
        self.gap = np.where(short.any(axis=0), np.maximum(edge - achieved.max(axis=0), 0.0), 0.0)
        self.never_flowed, idle = seen.stopped.all(axis=0).ravel(), short | capped | stopped
        # A realization that is only a little short of a rate still follows most changes in it.
        behind = (achieved.max(axis=0) - achieved) / np.maximum(0.5 * edge, 1e-9 * self.span)
        follows = ~idle | (self.movable & idle.all(axis=0))
        self.follows = np.where(short, np.maximum(1 - behind, 0.0) * self.movable, follows)
        flowing = seen.flowing[:count, :-1].any(axis=0) & model.has_pressure[:, None]
        self.limited = (
            flowing & wells.on_rate & np.isfinite(seen.pressure_limit)
        ).ravel() & self.movable
        self.at_limit = short & flowing.ravel() & ~self.movable
        self.blind = (capped | (short & (reach < seen.targets[0].ravel()) & ~self.limited)).all(
            axis=0
        )

    def _response(self, base: int, slopes: Matrix) -> Matrix:
        """d(rates)/d(free controls)."""
        wells, size = self.model.wells, self.model.wells.low.size
        phases = wells.phases / self.model.seen.efficiency[:, :, None]
        of_rate = np.einsum("wtp,wptc->wtc", phases, slopes[:-1, :-1]).reshape(size, size)
        counted = np.einsum("wtp,wpt->wt", phases, self.model.levels[base, :-1, :-1]).ravel()
        np.fill_diagonal(of_rate, np.maximum(of_rate.diagonal(), 0.3 * counted + 1e-3))
        by_rate = wells.on_rate.ravel() & ~self.at_limit[base]
        equations = np.where(by_rate[:, None], of_rate, slopes[:-1, -1].reshape(size, size))
        equations /= self.span[:, None]
        identity, held = np.eye(size), (self.follows[base] == 0) & ~self.at_limit[base]
        equations[held] = identity[held]
        return np.linalg.solve(equations, identity[:, self.cells] * self.follows[base][:, None])

    def linearize(
        self, sums: sparse.csr_array, mixes: Matrix, limits: LinearLimits | None
    ) -> tuple[RateSpace, Matrix]:
        """The space of the mean rates, and the gradients in it of functions of the outputs.

        Function i is `sums[i] @ outputs`, averaged over the realizations by `mixes[i]`.
        """
        model, cells, size = self.model, self.cells, len(self.cells)
        gradients, rates = np.zeros((len(mixes), size)), np.zeros((size, size))
        pressures = np.zeros((self.limited.sum(), size))
        for base, weight in enumerate(self.weights):
            slopes = model.slopes(base)
            response = self._response(base, slopes)
            gradients += mixes[:, base, None] * (
                sums @ (model.output_slopes(base, slopes) @ response)
            )
            rates += weight * response[cells]
            pressures += (
                weight * slopes[:-1, -1].reshape(len(response), -1)[self.limited] @ response
            )
        space = self._space(rates, pressures, limits)
        return space, gradients @ space.slopes

    def _clearance(self, edges: Vector, slopes: Vector) -> Vector:
        """How far above its edge a pressure must be for the well to stay stopped all the step.

        The edge is where it stops at the step's end, and the field's pressure may be falling.
        """
        wells, cells = self.model.wells, self.cells
        chosen = ~wells.on_rate.ravel()[cells] & self.movable[cells]
        pressures = np.full(wells.low.size, np.nan)
        pressures[cells[chosen]] = (wells.low.ravel()[cells] + edges * self.span[cells])[chosen]
        falls = -np.diff(pressures.reshape(wells.low.shape), axis=1)
        falls = (
            np.ma.median(np.ma.masked_invalid(falls), axis=0).filled(0.0)
            if falls.size
            else np.zeros(0)
        )
        falls = np.maximum(np.append(falls[:1] if len(falls) else 0.0, falls), 0.0)
        falls = np.tile(falls, len(wells.group))[cells] / self.span[cells]
        return np.where(chosen, 1.2 * falls - _STOPPING * slopes, 0.0)

    def _headroom(self, rows: Matrix, room: Vector, low: Vector) -> Headroom:
        """From the rows of the wells' pressure limits, and the step's own lower bounds."""
        wells = self.model.wells
        produces, place = np.repeat(wells.group == 0, wells.low.shape[1]), wells.control.ravel()
        kept = produces[self.limited]
        limited = np.flatnonzero(self.limited)[kept]
        drawdown = rows[kept][np.arange(len(limited)), place[limited]] * -low[place[limited]]
        always = np.flatnonzero(self.at_limit.all(axis=0) & produces & (place >= 0))
        cells = np.concatenate([limited, always])
        return Headroom(
            places=place[cells],
            rows=np.vstack([rows[kept], np.zeros((len(always), len(low)))]),
            thresholds=np.append(room[kept] - 0.02 * np.abs(drawdown), np.zeros(len(always))),
            rates=(self.origin + wells.low.ravel() / self.span)[cells],
            below=np.maximum(-self.origin[cells], 0.0),
        )

    def _space(self, response: Matrix, pressures: Matrix, limits: LinearLimits | None) -> RateSpace:
        model, cells, wells = self.model, self.cells, self.model.wells
        movable, origin = self.movable[cells], np.clip(self.origin[cells], 0.0, 1.0)
        response[~movable] = np.eye(len(cells))[~movable]
        slopes: Matrix = np.linalg.inv(response).astype(float)
        injects = np.repeat(wells.group > 0, wells.low.shape[1])
        rates = np.tensordot(self.weights, model.seen.rates[: model.bases, :-1], 1)
        typical = rates[wells.group == wells.group.min()].mean()
        typical = max(typical, 0.1 * model.seen.typical)
        rates = rates.ravel()[cells]
        most = np.where(injects[cells], _REACH[1], _REACH[0]) * (rates + 0.5 * typical)
        scale = 1 / np.hypot(slopes.diagonal() * movable, 1 / most)
        slopes *= scale * movable
        slopes[np.abs(slopes) < 1e-10] = 0.0
        low = np.where(movable, -rates / scale, 0.0)
        high = np.where(movable, np.where(self.blind[cells], _BLIND_STEP, np.inf), 0.0)
        own = slopes.diagonal()
        clearance = self._clearance(origin + own * low, own)
        # A well that no simulation has seen flowing is taken to be that clear already.
        origin = np.maximum(origin - clearance * self.never_flowed[cells], 0.0)
        # The bounds of a control that follows its own variable alone are that variable's.
        alone = (np.count_nonzero(slopes, axis=1) == 1) & (own > 0)
        low[alone] = np.maximum(low[alone], -origin[alone] / own[alone])
        high[alone] = np.minimum(high[alone], (1 - origin[alone]) / own[alone])
        tied, sign = movable & ~alone, np.where(injects, 1.0, -1.0)[self.limited]
        room = (
            sign * (model.seen.pressure_limit.ravel() - self.weights @ self.pressures)[self.limited]
        )
        rows = [slopes[tied], sign[:, None] * pressures @ slopes]
        lows = [-origin[tied], np.full(len(room), -np.inf)]
        highs = [1 - origin[tied], np.maximum(room, 0.0)]
        if (on_step := linear.on_step(limits, origin)) is not None:
            rows, lows, highs = (
                [*rows, on_step.matrix @ slopes],
                [*lows, on_step.low],
                [*highs, on_step.high],
            )
        return RateSpace(
            origin=origin,
            low=low,
            high=high,
            limits=LinearLimits(
                sparse.csr_array(np.vstack(rows)), np.concatenate(lows), np.concatenate(highs)
            ),
            slopes=slopes,
            inverse=response * (movable / scale)[:, None],
            scale=scale,
            stopping=clearance,
            gap=(self.gap / self.span)[cells],
            headroom=self._headroom(rows[1], highs[1], low),
        )
