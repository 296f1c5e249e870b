"""The well model turned round: what the controls do to the rates (Eq. 10)."""

import numpy as np
from scipy import sparse

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.causal import constants
from hpcopt.optimize.causal.step_space import Headroom, RateSpace
from hpcopt.optimize.causal.well_model.responses import WellModel
from hpcopt.optimize.problem import LinearLimits
from hpcopt.optimize.sqp import linear_constraints


class Inflow:
    """What the controls do to the rates, in each realization: the well model, turned round.

    A cell is a well in a step. Each has one equation: its rate or its pressure is its control. If
    all that its bounds allow is out of reach, a well on a rate stays at its pressure limit. Any
    other that does not follow its control keeps its rate.
    """

    def __init__(self, model: WellModel, weights: Vector, blocks: Indices | None) -> None:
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
        #: For each control, whose step it takes: its own, unless it is held and out of reach.
        self.leaders = np.arange(len(self.cells))
        self.held = np.zeros(len(self.cells), dtype=bool)
        if blocks is not None:
            self._hold(blocks)
        self.gap = np.where(short.any(axis=0), np.maximum(edge - achieved.max(axis=0), 0.0), 0.0)
        self.never_flowed, idle = seen.stopped.all(axis=0).ravel(), short | capped | stopped
        # A realization that is only a little short of a rate still follows most changes in it.
        behind = (achieved.max(axis=0) - achieved) / np.maximum(
            constants.BEHIND * edge, 1e-9 * self.span
        )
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

    def _hold(self, blocks: Indices) -> None:
        """A block starts where any of its steps first responds. The others only come along."""
        wells, cells = self.model.wells, self.cells
        asked = ((self.model.seen.targets[0] - wells.low).ravel() / self.span)[cells]
        for first in np.flatnonzero(np.bincount(blocks) > 1):
            own = np.flatnonzero(blocks == first)
            edges = self.origin[cells[own]]
            common = np.clip(asked[first], edges.min(), edges.max())
            responds = self.movable[cells[own]] & (np.abs(edges - common) < constants.ON_BOUND)
            self.origin[cells[own]], self.movable[cells[own]] = common, responds
            self.leaders[own[~responds]], self.held[own] = own[responds.argmax()], True

    def _response(self, base: int, slopes: Matrix) -> Matrix:
        """d(rates)/d(free controls)."""
        wells, size = self.model.wells, self.model.wells.low.size
        phases = wells.phases / self.model.seen.efficiency[:, :, None]
        of_rate = np.einsum("wtp,wptc->wtc", phases, slopes[:-1, :-1]).reshape(size, size)
        counted = np.einsum("wtp,wpt->wt", phases, self.model.levels[base, :-1, :-1]).ravel()
        np.fill_diagonal(
            of_rate,
            np.maximum(of_rate.diagonal(), constants.LEAST_CONTROLLED_SHARE * counted + 1e-3),
        )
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
        return np.where(
            chosen, constants.CLEARANCE_FALLS * falls - constants.CLEARANCE_STEP * slopes, 0.0
        )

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
            thresholds=np.append(
                room[kept] - constants.AT_LIMIT * np.abs(drawdown), np.zeros(len(always))
            ),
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
        typical = max(typical, constants.LEAST_TYPICAL * model.seen.typical)
        rates = rates.ravel()[cells]
        most = np.where(injects[cells], constants.UNIT_STEPS[1], constants.UNIT_STEPS[0]) * (
            rates + constants.TYPICAL_SHARE * typical
        )
        scale = 1 / np.hypot(slopes.diagonal() * movable, 1 / most)
        slopes *= scale * movable
        slopes[np.abs(slopes) < 1e-10] = 0.0
        low = np.where(movable, -rates / scale, 0.0)
        high = np.where(movable, np.where(self.blind[cells], constants.BLIND_STEP, np.inf), 0.0)
        own = slopes.diagonal()
        clearance = self._clearance(origin + own * low, own) * ~self.held
        slopes = slopes[self.leaders]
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
        if (on_step := linear_constraints.on_step(limits, origin)) is not None:
            rows = [*rows, on_step.matrix @ slopes]
            lows = [*lows, on_step.low]
            highs = [*highs, on_step.high]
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
            gap=(self.gap / self.span)[cells] * ~self.held,
            headroom=self._headroom(rows[1], highs[1], low),
        )
