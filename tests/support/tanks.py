"""A small study whose rates are known formulas, so that SciPy can find its optimum.

Each well drains a tank: what it gives in one step lowers what it can give later. The outputs are
oil, water and injection, step by step.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize, sparse
from support.optimizing import Run

from hpcopt.optimize.problem import Ensemble, Problem
from hpcopt.optimize.settings import OptimizerSettings


@dataclass(frozen=True)
class Tanks:
    wells: int = 3
    steps: int = 4
    water_limit: float = 0.3  # for each well
    start: float = 0.5
    ensemble: Ensemble = field(default_factory=Ensemble)

    def simulate(self, x, realization=0):
        opening = x.reshape(self.wells, self.steps)
        quality = 1 + 0.5 * np.sin(np.arange(self.wells) * 2.0 + 1)[:, None]
        quality = quality * (1 - 0.1 * realization * np.cos(np.arange(self.wells))[:, None] ** 2)
        drained = np.cumsum(opening, axis=1) - opening
        oil = quality * (1 + 2 * opening - opening**2) * (1 - 0.3 * drained / self.steps)
        water = (0.2 + opening * (1 + drained / self.steps)) / (2 * quality)
        return np.concatenate([oil.sum(axis=0), water.sum(axis=0), opening.sum(axis=0)])

    def problem(self, **changes):
        wells, steps = self.wells, self.steps
        discount = 0.9 ** np.arange(steps)
        water = sparse.eye_array(steps, 3 * steps, k=steps, format="csr")
        problem = Problem(
            start=np.full(wells * steps, self.start),
            control_series=np.repeat(np.arange(wells), steps),
            control_step=np.tile(np.arange(steps), wells),
            control_group=np.zeros(wells * steps, dtype=int),
            step_lengths=np.full(steps, 180.0),
            output_series=np.repeat(np.arange(3), steps),
            output_step=np.tile(np.arange(steps), 3),
            objectives=np.kron([[80, -5, -20], [0, 0, 35], [0, -1, 0]], discount),
            order=(0,),
            constraints=-water / (self.water_limit * wells),
            offsets=np.ones(steps),
            ensemble=self.ensemble,
        )
        return replace(problem, **changes)

    def run(self, method="causal", problem=None, simulate=None, gammas=(), **settings):
        settings = OptimizerSettings(method=method, **settings)
        return Run(problem or self.problem(), settings, simulate or self.simulate, gammas)

    def optimum(self, objective=None, constraints=None, extra=()):
        """SLSQP's maximum. Each function takes the outputs of all the realizations, a row each."""
        problem = self.problem()
        objective = objective or (lambda y: problem.objectives[0] @ y.mean(axis=0))
        constraints = constraints or (lambda y: problem.constraints @ y.mean(axis=0) + 1)

        def outputs(x):
            return np.array([self.simulate(x, r) for r in range(len(self.ensemble.weights))])

        found = optimize.minimize(
            lambda x: -objective(outputs(x)) / 100,
            problem.start,
            method="SLSQP",
            bounds=optimize.Bounds(0, 1),
            constraints=[{"type": "ineq", "fun": lambda x: constraints(outputs(x))}, *extra],
            tol=1e-9,
        )
        assert found.success
        return -100 * found.fun
