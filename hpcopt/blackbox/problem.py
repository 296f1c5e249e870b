"""A function of bounded variables, posed as a problem for the line-search SQP."""

import numpy as np
from scipy import sparse

from hpcopt.arrays import Vector
from hpcopt.optimize.problem import Problem
from hpcopt.optimize.settings import (
    MOST_PERTURBATIONS,
    PAPER_PERTURBATIONS,
    BlackBoxSettings,
    OptimizerSettings,
)


def black_box(
    start: Vector, constraints: int, max_evaluations: int, seed: int, tolerance: float = 1e-3
) -> tuple[Problem, OptimizerSettings]:
    """Minimize y[0] with y[1:] >= -tolerance over the unit box, where y = [f, *c]."""
    size, outputs = len(start), 1 + constraints
    problem = Problem(
        start=start,
        control_series=np.arange(size),
        control_step=np.zeros(size, dtype=np.int64),
        control_group=np.zeros(size, dtype=np.int64),
        step_lengths=np.ones(1),
        output_series=np.arange(outputs),
        output_step=np.zeros(outputs, dtype=np.int64),
        objectives=-np.eye(1, outputs),
        order=(0,),
        constraints=sparse.eye_array(constraints, outputs, k=1, format="csr"),
        offsets=np.zeros(constraints),
    )
    # Whole gradients serve best, unless the budget leaves little room beside the first one.
    whole = size <= min(max(PAPER_PERTURBATIONS, max_evaluations / 1.5), MOST_PERTURBATIONS)
    settings = BlackBoxSettings(
        method="stosag" if whole else "causal",
        seed=seed,
        perturbations=size if whole else PAPER_PERTURBATIONS,
        max_simulations=max_evaluations,
        max_iterations=1_000_000,
        constraint_tolerance=tolerance,
        objective_tolerance=1e-8,
        control_tolerance=1e-4,
        perturbation_size=1e-3,
        min_perturbation_size=1e-11,
        correlation_length=0.0,
        max_gradients=2,
        max_cuts=9,
        cut_factor=0.3,
        concurrent_trials=2,
    )
    return problem, settings
