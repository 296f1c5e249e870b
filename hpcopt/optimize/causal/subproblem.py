"""A step: the most that the local model promises, less a price on the step's length.

The model has a few dense rows and one or two sparse ones for each well and step, and is not
linear. An augmented Lagrangian around L-BFGS-B needs only its values and gradients, so the cost
grows in proportion to the field (Nocedal and Wright 2006, Section 17.4).
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from hpcopt.arrays import Matrix, Vector
from hpcopt.optimize.causal import constants, smoothing
from hpcopt.optimize.causal.local_model import LocalModel, Response
from hpcopt.optimize.causal.state import Failure
from hpcopt.optimize.nlp import StageProblem

# The solver's effort: updates of the multipliers, and iterations between two of them.
_UPDATES, _ITERATIONS = 5, 30
# Each constraint's first penalty, relative to the curvature that the price on length would give it
# if no bound held any variable, and the factor on that at each update.
_PENALTY, _GROWTH = 100.0, 3.0
# A constraint is met when it is missed by less than this share of a unit step.
_ACCURACY = 2e-4
# A limit is given up at so many times the multiplier that would pull a step of unit RMS.
_ELASTIC = 30.0
_PROBES = 12


def shortfall(
    values: Vector,
    multipliers: Vector,
    penalties: Vector,
    most: Vector,
    least: Vector | float = 0.0,
) -> Matrix:
    """The augmented Lagrangian's term for each constraint, and the multiplier that it implies."""
    implied = np.clip(multipliers - penalties * values, least, most)
    return np.array([-implied * values - (implied - multipliers) ** 2 / (2 * penalties), implied])


@dataclass(frozen=True)
class Step:
    direction: Vector
    multipliers: Vector  # of all the subproblem's rows: the functions', linear limits, and reach
    changes: Vector  # that the model expects in the functions


class Subproblem:
    """Its arrays by row start with the functions' constraints."""

    def __init__(
        self,
        nlp: StageProblem,
        model: LocalModel,
        pull: Vector,
        roughness: float,
        length: float,
        failures: list[Failure],
    ) -> None:
        """`pull` weighs the objectives in what a step's volumes are worth, `roughness` is the price
        of a mean change of 1 between controls, and a step is smooth over `length` control steps.
        """
        weights = nlp.objective_weights(constants.EARLIER_OBJECTIVES)
        self.nlp, self.model, self._weights, self._roughness = nlp, model, weights, roughness
        self.count = len(model.functions.values)
        self._linear, self._offsets = _linear_rows(nlp)
        self._linear_t = sparse.csr_array(self._linear.T)
        self.origin = origin = model.at(np.zeros(len(model.variables.low)))
        each = [
            np.eye(1, len(origin.changes), k)[0] * pull[k] for k in np.flatnonzero(pull).tolist()
        ]
        # One by one, since at a floor the objectives' gradients cancel.
        gradient = np.linalg.norm(
            [origin.gradient(w, 0 * origin.x, 0 * origin.reach) for w in each], axis=0
        )
        #: The gradient at which each variable takes a step of 1, at a softness of 1.
        self.stiffness = _worth(model, gradient)
        self._before, self._after = smoothing.neighbours(
            model.variables.series, model.variables.step
        )
        self._coupling = length**2 * np.minimum(
            self.stiffness[self._before], self.stiffness[self._after]
        )
        # The model is linear, so a step that failed would be tried again. Its loss is taken for
        # curvature: a step pays that much for going as far the same way.
        along = [(self.stiffness * each.step, each) for each in failures]
        rows = [row / (row @ each.step) * np.sqrt(each.loss) for row, each in along]
        self._curvature = np.reshape(rows, (len(rows), len(self.stiffness)))
        self._neighbours = smoothing.free_neighbours(nlp.problem)
        #: For each row, the multiplier that moves it by 1 at a softness of 1.
        self.row_stiffness = self._row_stiffness()

    def _rows(self, response: Response) -> Vector:
        limits = self.model.functions.values + response.changes[len(self._weights) :]
        return np.concatenate([limits, self._linear @ response.x + self._offsets, response.reach])

    def _row_stiffness(self) -> Vector:
        """From a few random steps, since there may be too many rows to take each one's gradient."""
        size, start = 1e-4 * np.sqrt(self.stiffness.mean()), self._rows(self.origin)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(self.stiffness)))
        moves = [
            self._rows(self.model.at(size * z / np.sqrt(self.stiffness))) - start for z in signs
        ]
        squares = np.mean(np.square(moves), axis=0) / size**2
        return np.asarray(1 / np.maximum(squares, 1e-8 / self.stiffness.mean()))

    def lagrangian_gradient(self, step: Step) -> Vector:
        """By the step, without the price on its length and without the variables' own limits."""
        response = self.model.at(step.direction)
        on_limits, on_linear, on_reach = self._split(step.multipliers)
        gradient = response.gradient(
            np.append(self._weights, on_limits), self._linear_t @ on_linear, on_reach
        )
        if len(on_reach):
            upper, lower = on_reach.reshape(2, -1)
            gradient[: len(upper)] += upper - lower
        return gradient

    def worth_of_outputs(self, step: Step) -> Vector:
        """What an error in each costs, through the objectives and the limits that bind."""
        weights = np.append(self._weights, step.multipliers[: self.count])
        return np.asarray(np.abs(weights) @ abs(self.model.functions.outputs))

    def by_constraint(self, step: Step) -> Vector:
        """The step's multipliers, summed over the rows that stand for each constraint."""
        rows = self.model.functions.constraint
        return np.bincount(rows, np.maximum(step.multipliers[: len(rows)], 0.0)).astype(float)

    def _split(self, by_row: Vector) -> list[Vector]:
        return np.split(by_row, [self.count, self.count + len(self._offsets)])

    def solve(self, softness: float, start: Step | None, clearance: Vector | float = 0.0) -> Step:
        """The step that keeps `clearance` from each of the functions' constraints."""
        variables, size = self.model.variables, self.stiffness.mean() / softness
        root = np.sqrt(
            (self.stiffness + np.bincount(self._before, self._coupling, len(self.stiffness)))
            / self.stiffness.mean()
        )
        tighter = np.zeros(len(self.row_stiffness))
        tighter[: self.count] = clearance
        penalties = _PENALTY * self.row_stiffness / softness
        most = (
            _ELASTIC * np.sqrt(self.row_stiffness * self.stiffness.sum()) * max(1.0, 1 / softness)
        )
        most[self.count :] = np.inf
        least = np.zeros(len(most))
        least[self.model.equalities] = -most[self.model.equalities]
        multipliers = np.zeros(len(tighter)) if start is None else start.multipliers
        scaled = np.zeros(len(root)) if start is None else start.direction * root
        bound = constants.LONGEST_STEP
        box = optimize.Bounds(
            np.maximum(variables.low, -bound) * root, np.minimum(variables.high, bound) * root
        )

        def cost(scaled: Vector) -> tuple[float, Vector]:
            step = scaled / root
            response = self.model.at(step)
            terms, implied = shortfall(
                self._rows(response) - tighter, multipliers, penalties, most, least
            )
            on_limits, on_linear, on_reach = self._split(implied)
            rough, on_x = smoothing.roughness(response.x, self._neighbours)
            on_x = self._linear_t @ on_linear - self._roughness * on_x
            moved = response.x - self.origin.x
            held_back = (
                constants.CONTROL_SHARE * self.stiffness[variables.of_control] * moved / softness
            )
            on_x -= held_back
            change = (step[self._after] - step[self._before]) * self._coupling
            force = self.stiffness * step
            force[self._after] += change
            force[self._before] -= change
            value = (
                terms.sum()
                + self._roughness * rough
                + force @ step / (2 * softness)
                + held_back @ moved / 2
            )
            value -= self._weights @ response.changes[: len(self._weights)]
            gain = response.gradient(np.append(self._weights, on_limits), on_x, on_reach)
            along = self._curvature @ step
            value, gain = value + along @ along, gain - 2 * along @ self._curvature
            return value / size, (force / softness - gain) / (root * size)

        for _ in range(_UPDATES):
            options = {"maxiter": _ITERATIONS, "ftol": 0.0, "gtol": _ACCURACY}
            scaled = optimize.minimize(
                cost, scaled, jac=True, method="L-BFGS-B", bounds=box, options=options
            ).x
            response = self.model.at(scaled / root)
            before = multipliers
            multipliers = shortfall(self._rows(response) - tighter, before, penalties, most, least)[
                1
            ]
            if (np.abs(multipliers - before) / penalties).max(initial=0.0) < _ACCURACY:
                break
            penalties *= _GROWTH
        return Step(scaled / root, multipliers, response.changes)


def _linear_rows(nlp: StageProblem) -> tuple[sparse.csr_array, Vector]:
    """The linear limits on the controls, as rows that must not be negative."""
    if (limits := nlp.problem.linear) is None:
        return sparse.csr_array((0, len(nlp.problem.start))), np.empty(0)
    offsets = np.append(-limits.low, limits.high)
    rows = np.flatnonzero(np.isfinite(offsets))
    return sparse.csr_array(sparse.vstack([limits.matrix, -limits.matrix]))[rows], offsets[rows]


def _worth(model: LocalModel, gradient: Vector) -> Vector:
    """What the volume that each variable moves is typically worth, in its control step.

    Late steps are discounted and rates matter less than pressures, but all have as far to go.
    """
    variables = model.variables
    squares = (gradient / variables.volume) ** 2
    if not squares.any():
        return np.asarray(variables.volume / variables.volume.mean())
    _, alike = np.unique([variables.pool, variables.step], axis=1, return_inverse=True)
    typical = (np.bincount(alike.ravel(), squares) / np.bincount(alike.ravel()))[alike.ravel()]
    return np.asarray(variables.volume * np.sqrt(typical + constants.MEAN_SHARE * squares.mean()))
