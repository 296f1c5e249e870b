"""Steps in the wells' rates, in which a reservoir is nearly linear.

A cell is a well in a control step, and its rate is a variable. The well model says what the rates
do to each cell's phases and pressure, and those say which control gives the rate, and whether any
can. A control that is no well's, such as a group's target, is a variable as it stands.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.causal import constants
from hpcopt.optimize.causal.capped import Asks, producing_under
from hpcopt.optimize.causal.local_model import Response, Variables
from hpcopt.optimize.causal.totals import Totals
from hpcopt.optimize.causal.well_model.predictor import Moved
from hpcopt.optimize.causal.well_model.responses import WellModel
from hpcopt.optimize.nlp import Functions
from hpcopt.optimize.problem import Problem


class _Expected(NamedTuple):
    """Of a step."""

    response: Response
    achieved: Matrix  # each cell's control
    room: Matrix  # the further rate that each cell's pressure allows
    moved: Moved
    shift: Vector  # in the controls, as the totals' model sees them


class RateModel:
    """Of the realizations' weighted mean. Arrays are (wells, steps) unless they say otherwise."""

    def __init__(
        self,
        problem: Problem,
        functions: Functions,
        x: Vector,
        model: WellModel,
        totals: Totals | None = None,
        share: float = 0.0,
    ) -> None:
        """The field's totals follow `totals` by this `share`, and the wells by the rest."""
        self.problem, self.functions, self.model, self.x = problem, functions, model, x
        self.wells = wells = model.wells
        self.totals = totals = totals or Totals(np.arange(0), np.zeros((0, len(x))), [])
        chosen = sparse.eye_array(len(problem.output_step), format="csr")[totals.rows]
        of_totals = sparse.csr_array(functions.outputs @ chosen.T) * share
        #: The functions that the totals bear on, and their slopes: dense, so kept small.
        self._mixed = np.flatnonzero(abs(of_totals).sum(axis=1))
        self._by_totals = (of_totals[self._mixed] @ totals.slopes).astype(np.float32)
        self._of_outputs = sparse.csr_array(functions.outputs - of_totals @ chosen)
        self._of_streams = sparse.csr_array(self._of_outputs @ wells.outputs)
        self._to_streams = sparse.csr_array(self._of_streams.T)
        self._to_outputs = sparse.csr_array(self._of_outputs.T)
        self._free, self._others = wells.control >= 0, model.others >= 0
        self._rates, self._on_rate = model.rates[:-1], wells.on_rate
        #: (wells, phases, steps) what a unit of each phase adds to the control.
        self._counts = wells.phases.transpose(0, 2, 1) / model.seen.efficiency[:, :, None]
        counted = (self._counts * model.fractions[:-1]).sum(axis=1)
        #: What a unit of rate adds to the control.
        self._slope = np.where(self._on_rate, np.maximum(counted, 1e-3), model.drawdown)
        self._achieved = np.where(self._on_rate, counted * self._rates, model.pressures)
        self._find_limits()
        self.variables = self._variables()
        self._leaders = self._hold()
        self._origin = self._normalized(self._achieved, 0 * self.variables.low)
        self._shift = np.zeros(2 * self._rates.size)
        self._shift = np.minimum(self.at(np.zeros(len(self.variables.low))).reach, 0.0)

    def _find_limits(self) -> None:
        """The controls for the least and the most flow, and the pressure that limits each rate."""
        model, wells, seen = self.model, self.wells, self.model.seen
        slack = self.functions.values[: len(self.problem.offsets)]
        under_cap = producing_under(self.problem, slack < constants.NEAR_CAP)
        ends = wells.low, wells.low + wells.span
        self._least = np.where(self._on_rate, *ends)
        self._most = np.where(self._on_rate, *ends[::-1])
        limit = np.where(self._on_rate, seen.pressure_limit, np.nan)
        room = np.nan_to_num((limit - model.pressures) / model.drawdown, nan=np.inf)
        # A well that fell short of its control is at some limit, unless a cap cut it back.
        short = (model.mean(seen.short | seen.capped) > 0.5) & ~under_cap
        wide_open = np.isclose(seen.targets[0], self._most)
        little = np.where(wide_open, 0.0, constants.BLIND_STEP * self._rates)
        #: How much more a cell could give at its present pressure in the reservoir.
        self._room = np.where(short, np.minimum(room, little), room)
        peaks = seen.reach[: model.bases].max(axis=0)
        #: A rate that is reached for part of the step lies so far above its average.
        self._gap = np.where(self._on_rate & ~under_cap, peaks - self._achieved, 0.0)
        self._gap = np.maximum(self._gap, 0.0) * seen.short[: model.bases].any(axis=0)
        self._stopped = model.mean(seen.stopped) > 0.5
        self._idle = short | self._stopped
        self._asks = Asks(model, under_cap, self._achieved, self._slope, (self._least, self._most))
        forced = self.problem.constraints @ self._asks.forced[self.problem.output_step] != 0
        self.equalities = np.flatnonzero(
            forced & self.problem.is_capped & (slack < constants.AT_CAP / 4)
        )

    def _variables(self) -> Variables:
        wells, problem, rates = self.wells, self.problem, self._rates
        of_producer, of_injector = constants.UNIT_STEPS
        usual = rates + constants.TYPICAL_SHARE * self.model.seen.typical
        usual *= np.where(wells.group == 0, of_producer, of_injector)[:, None]
        spans = np.where(self._free, wells.span, np.inf)
        self._unit = 1 / np.hypot(self._slope / spans, 1 / usual)
        shut = self._on_rate & (self._most == 0)
        places, others = wells.control[self._free], self.model.others[self._others]
        of_control, slope = np.empty(len(self.x), dtype=np.int64), np.ones(len(self.x))
        of_control[places] = np.flatnonzero(self._free)
        of_control[others] = rates.size + np.arange(len(others))
        slope[places] = (self._slope * self._unit / spans)[self._free]
        series, step = np.indices(rates.shape).reshape(2, -1)
        return Variables(
            low=np.append(-rates / self._unit * ~shut, -self.x[others]),
            high=np.append(np.where(shut, 0.0, np.inf), 1 - self.x[others]),
            volume=np.append(self._unit, np.full(len(others), self.model.whole)),
            pool=np.zeros(rates.size + len(others), dtype=np.int64),
            series=np.append(series, len(rates) + np.nonzero(self._others)[0]),
            step=np.append(step, problem.control_step[others]),
            of_control=of_control,
            slope=slope,
        )

    def _hold(self) -> Indices:
        """For each control, whose value it takes: its own, unless it is held with other steps.

        A held control that its well does not follow only comes along with one that it does.
        """
        leaders, blocks = np.arange(len(self.x)), self.problem.blocks
        if blocks is None:
            return leaders
        cells, idle = self.variables.of_control, np.zeros(len(self.variables.low), dtype=bool)
        idle[: self._idle.size] = self._idle.ravel()
        edges = np.append(self._achieved + self._gap, np.zeros(self._others.sum()))
        for first in np.flatnonzero(np.bincount(blocks) > 1):
            own = np.flatnonzero(blocks == first)
            leader = own[np.lexsort((edges[cells[own]], ~idle[cells[own]]))[-1]]
            along = own[idle[cells[own]] & (own != leader)]
            leaders[along] = leader
            self._least.flat[cells[along]] = self._most.flat[cells[along]] = (
                self.model.seen.targets[0].flat[cells[along]]
            )
        return leaders

    def _normalized(self, controls: Matrix, step: Vector) -> Vector:
        x, free, wells = self.x.copy(), self._free, self.wells
        x[wells.control[free]] = (controls - wells.low)[free] / wells.span[free]
        x[self.model.others[self._others]] += step[self._rates.size :]
        return x

    def at(self, step: Vector) -> Response:
        return self._at(step).response

    def opinions(self, step: Vector) -> Matrix:
        """The change in the totals, by the wells and by their own model."""
        at = self._at(step)
        by_wells = self.wells.outputs @ at.moved.streams.ravel() + at.moved.outputs
        return np.array([by_wells[self.totals.rows], self.totals.slopes @ at.shift])

    def _at(self, step: Vector) -> _Expected:
        model, on_rate, slope, unit = self.model, self._on_rate, self._slope, self._unit
        more = unit * step[: unit.size].reshape(unit.shape)
        others = np.zeros(self._others.shape)
        others[self._others] = step[unit.size :]
        moved = model.predictor.respond(more, others)
        rates = self._rates + more
        counted = (self._counts * moved.streams[:-1, :-1]).sum(axis=1)
        pressures = moved.streams[:-1, -1]
        achieved = self._achieved + np.where(on_rate, counted, pressures)
        # How much more each cell would give at its pressure limit and at the ends of its range.
        room = self._room - np.where(model.has_pressure[:, None], pressures / model.drawdown, more)
        least, most = (self._least - achieved) / slope, (self._most - achieved) / slope
        least = self._asks.cut * (least + rates) - rates
        upper, lower = np.minimum(most, room), np.minimum(least, room)
        reach = np.array([np.maximum(upper, -rates), -lower]) / unit

        def gradient(on_changes: Vector, on_x: Vector, on_reach: Vector) -> Vector:
            on_upper, on_lower = on_reach.reshape(reach.shape) / unit
            on_more = -on_upper * (upper < -rates)
            on_upper = on_upper + on_more
            on_room = on_upper * (room < most) - on_lower * (room < least)
            on_least = on_lower * (room >= least)
            on_more += on_least * (1 - self._asks.cut)
            on_achieved = (on_least * self._asks.cut - on_upper * (room >= most)) / slope
            on_x = np.bincount(self._leaders, on_x, len(on_x)).astype(float)
            free, on_totals = self._free, np.zeros(unit.shape)
            by_totals = on_changes[self._mixed].astype(np.float32) @ self._by_totals
            on_totals[free] = by_totals[self.wells.control[free]] / self.wells.span[free]
            on_achieved += on_totals * ~self._stopped
            on_more += on_totals * self._stopped * slope
            on_achieved[free] += on_x[self.wells.control[free]] / self.wells.span[free]
            on_streams = (self._to_streams @ on_changes).reshape(moved.streams.shape)
            on_streams[:-1, :-1] += self._counts * (on_achieved * on_rate)[:, None]
            through_pressure = on_room * model.has_pressure[:, None]
            on_streams[:-1, -1] += on_achieved * ~on_rate - through_pressure / model.drawdown
            by_rate, by_other = moved.gradient(on_streams, self._to_outputs @ on_changes)
            by_rate = (by_rate + on_more - on_room + through_pressure) * unit
            return np.append(
                by_rate, by_other[self._others] + (on_x + by_totals)[model.others[self._others]]
            )

        x = self._normalized(achieved + self._gap, step)
        changes = self._of_streams @ moved.streams.ravel() + self._of_outputs @ moved.outputs
        # A stopped well's edge moves with the reservoir's pressure, which changes nothing.
        felt = np.where(self._stopped, self._achieved + slope * more, achieved)
        shift = self._normalized(felt, step) - self._origin
        changes[self._mixed] += self._by_totals @ shift.astype(np.float32)
        response = Response(changes, x[self._leaders], reach.ravel() - self._shift, gradient)
        return _Expected(response, achieved, room, moved, shift)

    def controls(self, step: Vector) -> Vector:
        """Where the simulator will cut a well back, its control asks for more."""
        at = self._at(step)
        response, achieved, room = at.response, at.achieved, at.room
        unit, seen = self._unit, self.model.seen
        more = unit * step[: unit.size].reshape(unit.shape)
        rates, count = self._rates + more, len(self.problem.offsets)
        slack = (
            self.functions.values[:count] + response.changes[len(self.problem.objectives) :][:count]
        )
        on_cap = producing_under(self.problem, slack < constants.AT_CAP)
        extra = self._asks.extra(achieved, rates, on_cap)
        at_limit = self._on_rate & (room < constants.TRICKLE * unit)
        extra = np.where(at_limit, extra + constants.HEADROOM * np.sqrt(np.mean(step**2)), extra)
        controls = achieved + self._gap + self._slope * extra * rates
        clear = np.where(self._on_rate, 0.0, achieved - self._slope * constants.STOP * seen.typical)
        controls = np.where(rates < constants.TRICKLE * unit, clear, controls)
        return self._normalized(controls, step)[self._leaders]
