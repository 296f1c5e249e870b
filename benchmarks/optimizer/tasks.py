"""A field as the optimizer sees it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from benchmarks.optimizer import flood
from benchmarks.optimizer.fields import FIELDS, Field
from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.problem import Ensemble, Problem

OUT = Path(__file__).parents[1] / "out"
TOLERANCE = 1e-3


@dataclass(frozen=True)
class ProxyTask:
    problem: Problem
    field: Field
    from_rates: Matrix  # (output series, flood.RATES)

    def simulate(self, controls: Matrix, realizations: Indices) -> Matrix:
        rates = flood.simulate(self.field, controls, realizations.tolist())
        return (self.from_rates @ rates).reshape(len(controls), -1)

    def jacobian(self, controls: Vector) -> Matrix:
        slopes = np.tensordot(self.from_rates, flood.sensitivities(self.field, controls), 1)
        return slopes.reshape(-1, len(controls))


def proxy_task(
    name: str, start: str = "infeasible", realizations: int = 1, gammas: bool = False
) -> ProxyTask:
    field = FIELDS[name]
    rock = flood.reservoir(field)
    ni, npr, days = len(rock.injectors), len(rock.producers), np.array(field.step_days, float)
    T = len(days)
    w = days / 1.1 ** (days.cumsum() / 365)
    d = 0.0526
    prices = np.array([[82, -5, -47 * d, -10 * d], [0, 0, 0, 35 * d], [0, 0, -35 * d, 35 * d]])
    rows = {"FOPR": [1, 0, 0, 0], "FWPR": [0, 1, 0, 0], "FGPR": [0, 0, 1, 0], "FLPR": [1, 1, 0, 0]}
    sign = {"max": -1, "min": 1}
    group = np.repeat([0, 1], [ni * T, npr * T])
    expected = np.zeros((4 * T, (ni + npr) * T))
    expected[3 * T :, : ni * T] = np.tile(np.eye(T), ni) * np.ptp(field.injection)
    problem = Problem(
        start=np.array(getattr(field, start))[group],
        control_series=np.repeat(np.arange(ni + npr), T),
        control_step=np.tile(np.arange(T), ni + npr),
        control_group=group,
        step_lengths=days,
        output_series=np.repeat(np.arange(4), T),
        output_step=np.tile(np.arange(T), 4),
        objectives=np.kron(prices, w),
        order=(0, 1) if gammas else (0,),
        constraints=csr_array(
            np.kron([sign[s] * np.array(rows[q]) / v for q, s, v in field.limits], np.eye(T))
        ),
        offsets=np.repeat([-1.0 * sign[s] for _, s, _ in field.limits], T),
        expected=csr_array(expected),
        ensemble=Ensemble(np.full(realizations, 1 / realizations)),
    )
    return ProxyTask(problem, field, np.eye(4))
