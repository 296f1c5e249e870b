"""The linear model that `causal` steps on, from two regressions on the remembered simulations.

One fits the field's outputs to the controls. The other, where the wells' rates are reported, fits
each well to those rates. They are weighted by how well each predicted the latest simulations.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize import edge_search, sensitivity
from hpcopt.optimize.goal import Goal, Site
from hpcopt.optimize.gradients import LinearModel
from hpcopt.optimize.problem import History
from hpcopt.optimize.state import CausalState
from hpcopt.optimize.step_space import Inflow, RateSpace, StepSpace
from hpcopt.optimize.well_model import WellModel
from hpcopt.optimize.wells import Observed, are_reported

# A later stage gives this relative weight to earlier objectives, and so wastes none of them.
EARLIER = 0.02
# The well model holds dense matrices of this many wells times steps, at most.
MOST_CELLS = 2400
# It is fitted to so many of the nearest simulations for 30 wells, and to more for fewer.
_NEAREST, _MOST_NEAREST = 36, 200
# The share of the two regressions' record that is kept from one round to the next.
_KEPT = 0.7


@dataclass(frozen=True)
class Linearization:
    model: LinearModel  # in the variables of `space`
    space: StepSpace
    clarity: Vector | None = None  # see `Sensitivities.clarity`; None in rates
    # d(outputs)/d(controls) by the well model and by the field's, where there are both.
    rivals: tuple[Matrix, Matrix] | None = None

    @property
    def in_rates(self) -> bool:
        return isinstance(self.space, RateSpace)


def has_wells(goal: Goal, here: Site) -> bool:
    """Whether steps from here are taken in the wells' rates."""
    wells = goal.problem.wells
    reported = are_reported(wells, goal.history, here.own[here.own >= 0]).all()
    return wells is not None and wells.low.size <= MOST_CELLS and bool(reported)


def linearize(goal: Goal, own: CausalState, here: Site, pairs: Indices, turn: int) -> Linearization:
    """The model at the iterate. Updates the priors that are learnt."""
    problem, x, functions = goal.problem, goal.controls(here), goal.functions(here)
    objectives, blend = len(goal.floors), -goal.blend(EARLIER)
    if not has_wells(goal, here):
        fitted = _fit_field(goal, own, goal.history, pairs, here, turn)
        slopes = fitted.gradients(functions)
        own.suspects = edge_search.suspects(
            goal, here, pairs, fitted.jacobian(problem.ensemble.weights)
        )
        model = LinearModel(x, blend @ slopes[:objectives], slopes[objectives:], functions)
        return Linearization(model, StepSpace.of_controls(x, problem.linear), fitted.clarity())
    present = np.flatnonzero(here.own >= 0)
    bases, outputs = here.own[present], len(problem.output_step)
    wells = WellModel(
        problem, goal.history, bases, _nearest(goal, bases, pairs), own.well_prior, turn
    )
    own.well_prior = wells.prior
    mean = problem.ensemble.weights[present] / problem.ensemble.weights[present].sum()
    # A function that rests on a realization that failed here follows the mean of the others.
    mixes = functions.weights[:, present]
    mixes = np.vstack([mixes + np.outer(1 - mixes.sum(axis=1), mean), np.tile(mean, (outputs, 1))])
    sums = sparse.vstack([functions.outputs, sparse.eye_array(outputs)], format="csr")
    space, found = Inflow(wells, mean).linearize(sums, mixes, problem.linear)
    slopes, of_outputs = np.split(found, [-outputs])
    model = LinearModel(x, blend @ slopes[:objectives], slopes[objectives:], functions)
    if not len(pairs):
        return Linearization(model, space)
    fitted = _fit_field(
        goal, own, _at_edges(goal, space, np.union1d(pairs, bases)), pairs, here, turn
    )
    other = fitted.gradients(functions) @ space.slopes
    rival = replace(model, gradient=blend @ other[:objectives], jacobian=other[objectives:])
    rivals = space.by_control(of_outputs), fitted.jacobian(problem.ensemble.weights)
    return Linearization(_blend(own, model, rival), space, rivals=rivals)


def _fit_field(
    goal: Goal, own: CausalState, history: History, pairs: Indices, here: Site, turn: int
) -> sensitivity.Sensitivities:
    x, count = history.controls[here.own.max()], goal.settings.perturbation_count(goal.realizations)
    nearest = sensitivity.nearest(goal.problem, history, pairs, x, count)
    fitted = sensitivity.estimate(goal.problem, history, nearest, x, own.priors, turn)
    own.priors = fitted.priors
    return fitted


def _at_edges(goal: Goal, space: RateSpace, simulations: Indices) -> History:
    """The history, with controls that were out of reach taken back to about what the wells did."""
    history, wells = goal.history, goal.problem.wells
    assert wells is not None
    if goal.realizations > 1:  # a pair's controls must differ by the same in every realization
        return history
    simulations = simulations[are_reported(wells, history, simulations)]
    seen, free = Observed.of(wells, history, simulations), wells.control >= 0
    done = np.clip(seen.achieved, wells.low, wells.low + wells.span)
    beyond = np.where(seen.short | seen.capped, seen.targets - done, 0.0)[:, free]
    beyond = beyond / wells.span[free] + seen.stopped[:, free] * space.stopping[wells.control[free]]
    controls = history.controls.copy()
    # A trace is left, so that no two simulations have the same controls.
    controls[np.ix_(simulations, wells.control[free])] -= (1 - 1e-6) * beyond
    return replace(history, controls=controls)


def _nearest(goal: Goal, bases: Indices, pairs: Indices) -> Indices:
    """The remembered simulations whose rates are nearest those of their realization's base."""
    history, wells = goal.history, goal.problem.wells
    assert wells is not None and history.streams is not None
    base = np.full(goal.realizations, -1)
    base[history.realization[bases]] = bases
    others = np.setdiff1d(pairs, bases)
    others = others[(base[history.realization[others]] >= 0) & are_reported(wells, history, others)]
    rates = history.streams[:, :, :-2]
    changes = wells.volumes @ (rates[others] - rates[base[history.realization[others]]])
    affordable = _NEAREST * (30 / len(wells.group)) ** 0.5
    count = int(min(max(affordable, _NEAREST, 12 * len(bases)), _MOST_NEAREST))
    return np.sort(others[np.argsort((changes**2).sum(axis=(1, 2)), kind="stable")[:count]])


def _blend(own: CausalState, wells: LinearModel, field: LinearModel) -> LinearModel:
    """The Lagrangian's gradient and the constraints' each have their own weight on the field's."""
    # What neither regression foresees draws the best weight towards the middle, so it is stretched.
    weights = 1.5 * own.record[0] / (own.record[1] + 0.3) - 0.2
    of_lagrangian, of_constraints = np.clip(weights, 0.0, 1.0)
    apart = field.reduced(own.multipliers) - wells.reduced(own.multipliers)
    gradient = wells.gradient + of_constraints * (field.gradient - wells.gradient)
    return replace(
        wells,
        gradient=gradient + (of_lagrangian - of_constraints) * apart,
        jacobian=wells.jacobian + of_constraints * (field.jacobian - wells.jacobian),
    )


def score_rivals(
    goal: Goal, own: CausalState, here: Site, predicted: Matrix, found: Matrix
) -> None:
    """Add a round to the record. `predicted` is (2, rows, outputs), and `found` (rows, outputs).

    The record holds the normal equations of the weight that would have served best. The Lagrangian
    is judged by its running sum over the steps, as errors that cancel in time do it no harm.
    """
    problem, count = goal.problem, len(goal.problem.offsets)
    prices = goal.blend(EARLIER)
    prices[goal.floored] += own.multipliers[count:] / goal.scales[goal.floored]
    lagrangian = prices @ problem.objectives + own.multipliers[:count] @ problem.constraints
    running = (problem.output_step <= np.arange(len(problem.step_lengths))[:, None]) * lagrangian
    near = np.flatnonzero(np.abs(goal.values(here).constraints[:count]) < 0.2)
    own.record = _KEPT * own.record
    for place, measure in enumerate((running, problem.constraints[near].toarray())):
        by_wells, by_field = (found - predicted) @ measure.T
        apart = by_wells - by_field
        sizes = (by_wells**2 + by_field**2).sum(axis=1) / 2
        weights = 1 / np.where(sizes > 0, sizes, np.inf)
        own.record[:, place] += (np.array([by_wells, apart]) * apart).sum(axis=2) @ weights
