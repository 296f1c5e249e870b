"""Steps through a schedule, by Newton's method.

The time steps follow from the schedule alone, and one is halved only when Newton's method fails.
Steps that adapted to the controls would put noise in the differences that make a gradient.
"""

import math
from collections.abc import Iterator

import numpy as np

from hpcopt.arrays import Matrix, Vector
from hpcopt.simulators.base import SimulationFailure
from hpcopt.simulators.darts.pvt.peng_robinson import PengRobinson
from hpcopt.simulators.darts.pvt.tables import Tables
from hpcopt.simulators.darts.reservoir import TRACE, SimulationHistory, SimulationInput
from hpcopt.simulators.darts.solver.engine import Engine
from hpcopt.simulators.darts.solver.initial import LEAST_FRACTION, initial_state
from hpcopt.simulators.darts.solver.properties import properties
from hpcopt.simulators.darts.solver.wells import Flows, Wells, surface_rates

MAX_IMBALANCE = 1e-3
_MAX_ITERATIONS = 20
_SHORTEST_STEP = 1e-4  # days
# The residual allowed in a cell, over all that it holds; and in the field, for each component.
_CELL_TOLERANCE, _FIELD_TOLERANCE = 1e-4, 1e-6
# The most that one iteration may change a fraction, and a pressure relative to itself.
_MAX_CHANGE, _MAX_PRESSURE_CHANGE = 0.2, 0.3
# The first time step is cut into these shares, since all the wells open at once.
_RAMP = (1 / 8, 1 / 8, 1 / 4, 1 / 2)
# The number of new table points that are worth a file before the end.
_SHARE_FROM = 2000


def _moved(state: Matrix, step: Matrix) -> Matrix:
    """The state after as much of the step as is safe."""
    reach = _MAX_PRESSURE_CHANGE * state[0]
    fractions = np.vstack([1 - state[1:].sum(axis=0), state[1:]])
    change = np.vstack([-step[1:].sum(axis=0), step[1:]])
    change *= _MAX_CHANGE / np.maximum(np.abs(change).max(axis=0), _MAX_CHANGE)
    fractions = np.maximum(fractions + change, np.maximum(fractions / 10, LEAST_FRACTION))
    return np.vstack(
        [state[0] + step[0].clip(-reach, reach), fractions[1:] / fractions.sum(axis=0)]
    )


class _Simulation:
    def __init__(self, request: SimulationInput) -> None:
        self.reservoir = reservoir = request.reservoir
        equation = PengRobinson(reservoir.fluid, reservoir.temperature)
        self.tables = Tables(equation, reservoir.table_step, request.cache)
        self.wells = Wells(reservoir, equation)
        self.state = initial_state(reservoir, self.tables)
        self.cells = properties(reservoir, self.tables, self.state)
        self.engine = Engine(reservoir.mesh, len(self.state), self.wells.coupled)
        self.day, self.iterations = 0.0, 0

    def in_place(self) -> Matrix:
        return self.cells.in_pores.value * self.reservoir.mesh.pore_volume

    def mean_pressure(self) -> float:
        volume = self.cells.saturation.value[1:].sum(axis=0) * self.reservoir.mesh.pore_volume
        return float(np.average(self.state[0], weights=volume))

    def _converged(self, flows: Flows, days: float) -> bool:
        held, residual = self.in_place(), self.engine.residual
        supplied = held.sum(axis=1) + days * np.abs(flows.by_well).sum(axis=1) + TRACE * held.sum()
        return bool(
            (np.abs(residual) <= _CELL_TOLERANCE * held.sum(axis=0)).all()
            and (np.abs(residual.sum(axis=1)) <= _FIELD_TOLERANCE * supplied).all()
        )

    def _newton(self, days: float) -> Flows | None:
        """Take one time step, or leave the state as it was."""
        state, cells = self.state, self.cells
        self.engine.begin_step(cells)
        self.wells.begin_step(state[0], cells)
        for iteration in range(_MAX_ITERATIONS):
            flows = self.wells.flows(state[0], cells)
            self.engine.assemble(state, cells, days)
            self.engine.add_outflow(
                self.wells.cells, flows.by_perforation * days, flows.slopes * days
            )
            if iteration and self._converged(flows, days):
                self.state, self.cells = state, cells
                return flows
            if (step := self.engine.solve()) is None:
                break
            self.iterations += 1
            # Late iterations are most often a cycle about a kink, which a shorter step breaks.
            state = _moved(state, step * (0.6 if iteration >= 8 and iteration % 2 else 1))
            cells = properties(self.reservoir, self.tables, state)
        return None

    def advance(self, days: float) -> Iterator[tuple[float, Flows]]:
        """Each time step that it took."""
        if (flows := self._newton(days)) is not None:
            self.day += days
            yield days, flows
        elif days < _SHORTEST_STEP:
            raise SimulationFailure(
                f"Newton's method did not converge at day {self.day:g}, even in {days:.1g} days."
            )
        else:
            print(f"Day {self.day:g}: a time step of {days:g} days is halved.")
            yield from self.advance(days / 2)
            yield from self.advance(days / 2)


def _time_steps(days: float, longest: float, first: bool) -> list[float]:
    count = math.ceil(days / longest * (1 - 1e-9))
    shares = [*(_RAMP if first else [1.0]), *[1.0] * (count - 1)]
    return [share * days / count for share in shares]


def _check_balance(history: SimulationHistory, names: tuple[str, ...]) -> None:
    errors = dict(zip(("water", *names), history.imbalance, strict=True))
    text = ", ".join(f"{name} {error:.1e}" for name, error in errors.items())
    print(f"Mass balance errors: {text}.")
    if not np.abs(history.imbalance).max() <= MAX_IMBALANCE:
        raise SimulationFailure(f"the mass balance is off by more than 0.1%: {text}.")


def simulate(request: SimulationInput) -> SimulationHistory:
    run, fluid = _Simulation(request), request.reservoir.fluid
    initial = run.in_place().sum(axis=1)
    rows: list[tuple[int, float, Matrix, Vector, float]] = []
    for step, length in enumerate(request.step_days):
        run.wells.set_controls(request.controls[step])
        for planned in _time_steps(length, run.reservoir.time_step, first=step == 0):
            for days, flows in run.advance(planned):
                rows.append((step, days, flows.by_well, flows.bhp, run.mean_pressure()))
            run.tables.share(_SHARE_FROM)
        print(f"Day {run.day:g}: {len(rows)} time steps, {run.iterations} Newton iterations.")
    run.tables.share()
    print(f"{run.tables.points_computed} table points were computed.")
    steps, lengths, outflow, bhp, mean_pressure = map(np.array, zip(*rows, strict=True))
    rates = surface_rates(fluid, np.hstack(list(outflow)))
    co2_share = run.state[1] / run.state[1:].sum(axis=0)
    history = SimulationHistory(
        step=steps,
        days=lengths,
        rates=rates.reshape(len(rates), *bhp.shape).swapaxes(0, 1),
        bhp=bhp,
        mean_pressure=mean_pressure,
        co2_saturation=co2_share * (1 - run.cells.saturation.value[0]),
        initial=initial,
        injected=lengths @ np.maximum(-outflow, 0).sum(axis=2),
        produced=lengths @ np.maximum(outflow, 0).sum(axis=2),
        final=run.in_place().sum(axis=1),
    )
    _check_balance(history, fluid.names)
    return history
