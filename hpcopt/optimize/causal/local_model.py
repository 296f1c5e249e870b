"""The linear model that `causal` steps on, from two regressions on the remembered simulations.

One fits the field's outputs to the controls. The other, where the wells' rates are reported, fits
each well to those rates. They are weighted by how well each predicted the latest simulations.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.causal import constants, edge_search, smoothing
from hpcopt.optimize.causal.field_model.jacobian import Sensitivities, estimate, nearest_pairs
from hpcopt.optimize.causal.inflow import Inflow
from hpcopt.optimize.causal.state import CausalState
from hpcopt.optimize.causal.step_space import RateSpace, StepSpace
from hpcopt.optimize.causal.well_model.observations import Observed, are_reported
from hpcopt.optimize.causal.well_model.responses import WellModel
from hpcopt.optimize.nlp import EvaluatedPoint, StageProblem
from hpcopt.optimize.problem import History
from hpcopt.optimize.sqp.linearization import LinearModel


@dataclass(frozen=True)
class LocalModel:
    model: LinearModel  # in the variables of `space`
    space: StepSpace
    signal_to_noise: Vector | None = None  # of each control; None in rates
    # d(outputs)/d(controls) by the well model and by the field's, where there are both.
    jacobians: tuple[Matrix, Matrix] | None = None
    # What the price on roughness adds to the gradient, and to the QP's Hessian.
    smoothing: Vector | float = 0.0
    curvature: sparse.sparray | None = None

    @property
    def in_rates(self) -> bool:
        return isinstance(self.space, RateSpace)


def has_wells(nlp: StageProblem, iterate: EvaluatedPoint) -> bool:
    """Whether steps from here are taken in the wells' rates."""
    wells = nlp.problem.wells
    reported = are_reported(wells, nlp.history, iterate.simulated[iterate.simulated >= 0]).all()
    return wells is not None and wells.low.size <= constants.MOST_CELLS and bool(reported)


def linearize(
    nlp: StageProblem, state: CausalState, iterate: EvaluatedPoint, pairs: Indices, turn: int
) -> LocalModel:
    """The model at the iterate, with the price on roughness. Updates the priors that are learnt."""
    local = _regress(nlp, state, iterate, pairs, turn)
    space, price = local.space, smoothing.price(nlp, state, iterate)
    if price <= 0:
        return local
    gradient, curvature = smoothing.slopes(nlp.problem, space.origin)
    if isinstance(space, RateSpace):
        own = sparse.diags_array(space.slopes.diagonal())
        gradient, curvature = gradient @ space.slopes, own @ curvature @ own
    gradient, curvature = price * gradient, price * curvature
    model = replace(local.model, gradient=local.model.gradient + gradient)
    return replace(local, model=model, smoothing=gradient, curvature=curvature)


def gains(local: LocalModel, multipliers: Vector) -> Vector:
    """What a unit of each control adds to the objective, once the constraints are paid for."""
    slopes = local.smoothing - local.model.lagrangian_gradient(multipliers)
    if local.in_rates:  # a well that has stopped cannot flow less
        slopes = np.where((local.space.low > -constants.NEARLY_STOPPED) & (slopes < 0), 0.0, slopes)
    return local.space.by_control(slopes)


def _regress(
    nlp: StageProblem, state: CausalState, iterate: EvaluatedPoint, pairs: Indices, turn: int
) -> LocalModel:
    problem, x, functions = nlp.problem, nlp.controls(iterate), nlp.functions(iterate)
    objectives = len(nlp.floors)
    objective_weights = -nlp.objective_weights(constants.EARLIER_OBJECTIVES)
    if not has_wells(nlp, iterate):
        fitted = _fit_field(nlp, state, nlp.history, pairs, iterate, turn)
        slopes = fitted.gradients(functions)
        state.suspects = edge_search.suspects(
            nlp, iterate, pairs, fitted.jacobian(problem.ensemble.weights)
        )
        model = LinearModel(
            x, objective_weights @ slopes[:objectives], slopes[objectives:], functions
        )
        return LocalModel(model, StepSpace.of_controls(x, problem.linear), fitted.signal_to_noise())
    present = np.flatnonzero(iterate.simulated >= 0)
    bases, outputs = iterate.simulated[present], len(problem.output_step)
    wells = WellModel(
        problem, nlp.history, bases, _nearest(nlp, bases, pairs), state.well_prior, turn
    )
    state.well_prior = wells.prior
    mean = problem.ensemble.weights[present] / problem.ensemble.weights[present].sum()
    # A function that rests on a realization that failed here follows the mean of the others.
    mixes = functions.weights[:, present]
    mixes = np.vstack([mixes + np.outer(1 - mixes.sum(axis=1), mean), np.tile(mean, (outputs, 1))])
    sums = sparse.vstack([functions.outputs, sparse.eye_array(outputs)], format="csr")
    space, found = Inflow(wells, mean, problem.blocks).linearize(sums, mixes, problem.linear)
    slopes, of_outputs = np.split(found, [-outputs])
    model = LinearModel(x, objective_weights @ slopes[:objectives], slopes[objectives:], functions)
    if not len(pairs):
        return LocalModel(model, space)
    fitted = _fit_field(
        nlp, state, _at_edges(nlp, space, np.union1d(pairs, bases)), pairs, iterate, turn
    )
    other = fitted.gradients(functions) @ space.slopes
    by_field = replace(
        model, gradient=objective_weights @ other[:objectives], jacobian=other[objectives:]
    )
    jacobians = space.by_control(of_outputs), fitted.jacobian(problem.ensemble.weights)
    return LocalModel(_mix(state, model, by_field), space, jacobians=jacobians)


def _fit_field(
    nlp: StageProblem,
    state: CausalState,
    history: History,
    pairs: Indices,
    iterate: EvaluatedPoint,
    turn: int,
) -> Sensitivities:
    x = history.controls[iterate.simulated.max()]
    count = nlp.settings.perturbation_count(nlp.realizations)
    nearest = nearest_pairs(nlp.problem, history, pairs, x, count)
    fitted = estimate(nlp.problem, history, nearest, x, state.field_priors, turn)
    state.field_priors = fitted.priors
    return fitted


def _at_edges(nlp: StageProblem, space: RateSpace, simulations: Indices) -> History:
    """The history, with controls that were out of reach taken back to about what the wells did."""
    history, wells = nlp.history, nlp.problem.wells
    assert wells is not None
    if nlp.realizations > 1:  # a pair's controls must differ by the same in every realization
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


def _nearest(nlp: StageProblem, bases: Indices, pairs: Indices) -> Indices:
    """The remembered simulations whose rates are nearest those of their realization's base."""
    history, wells = nlp.history, nlp.problem.wells
    assert wells is not None and history.streams is not None
    base = np.full(nlp.realizations, -1)
    base[history.realization[bases]] = bases
    others = np.setdiff1d(pairs, bases)
    others = others[(base[history.realization[others]] >= 0) & are_reported(wells, history, others)]
    rates = history.streams[:, :, :-2]
    changes = wells.volumes @ (rates[others] - rates[base[history.realization[others]]])
    affordable = constants.NEAREST * (constants.NEAREST_AT_WELLS / len(wells.group)) ** 0.5
    count = int(
        min(
            max(affordable, constants.NEAREST, constants.NEAREST_PER_REALIZATION * len(bases)),
            constants.MOST_NEAREST,
        )
    )
    return np.sort(others[np.argsort((changes**2).sum(axis=(1, 2)), kind="stable")[:count]])


def _mix(state: CausalState, wells: LinearModel, field: LinearModel) -> LinearModel:
    """Eq. 11: the Lagrangian and the constraints each have their own weight on the field model."""
    agreement, spread = state.mixing_sums
    weights = (
        constants.MIXING_STRETCH * agreement / (spread + constants.MIXING_PSEUDO_COUNT)
        - constants.MIXING_SHIFT
    )
    of_lagrangian, of_constraints = np.clip(weights, 0.0, 1.0)
    apart = field.lagrangian_gradient(state.multipliers) - wells.lagrangian_gradient(
        state.multipliers
    )
    gradient = wells.gradient + of_constraints * (field.gradient - wells.gradient)
    return replace(
        wells,
        gradient=gradient + (of_lagrangian - of_constraints) * apart,
        jacobian=wells.jacobian + of_constraints * (field.jacobian - wells.jacobian),
    )


def score_models(
    nlp: StageProblem, state: CausalState, iterate: EvaluatedPoint, predicted: Matrix, found: Matrix
) -> None:
    """Add a round to Eq. 12's sums. `predicted` is (2, rows, outputs), and `found` (rows, outputs).

    They are the normal equations of the weight that would have served best. The Lagrangian
    is judged by its running sum over the steps, as errors that cancel in time do it no harm.
    """
    problem, count = nlp.problem, len(nlp.problem.offsets)
    prices = nlp.objective_weights(constants.EARLIER_OBJECTIVES)
    prices[nlp.floored] += state.multipliers[count:] / nlp.scales[nlp.floored]
    lagrangian = prices @ problem.objectives + state.multipliers[:count] @ problem.constraints
    constraints = problem.constraints
    if (chain := nlp.chain_rule(iterate)) is not None:
        lagrangian, constraints = lagrangian @ chain, constraints @ chain
    running = (problem.output_step <= np.arange(len(problem.step_lengths))[:, None]) * lagrangian
    near = np.flatnonzero(np.abs(nlp.values(iterate).constraints[:count]) < constants.JUDGED_WITHIN)
    state.mixing_sums = constants.MIXING_MEMORY * state.mixing_sums
    for place, measure in enumerate((running, constraints[near].toarray())):
        by_wells, by_field = (found - predicted) @ measure.T
        apart = by_wells - by_field
        sizes = (by_wells**2 + by_field**2).sum(axis=1) / 2
        weights = 1 / np.where(sizes > 0, sizes, np.inf)
        state.mixing_sums[:, place] += (np.array([by_wells, apart]) * apart).sum(axis=2) @ weights
