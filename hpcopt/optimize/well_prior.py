"""The prior of the well model's coefficients, which the wells share and each round improves."""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Indices, Matrix
from hpcopt.optimize.problem import Wells
from hpcopt.optimize.well_regression import FIRST_PARTS, PLAIN, Fit

# The responses: a well's pressure, a phase's fraction of its rate, and any other series.
PRESSURE, FRACTION, OTHER = range(3)
# The windows on a source's rate.
NOW, FADING, CUMULATIVE = range(3)
# The kinds of source: the well itself, another producer, an injector, and a sum of wells.
_OWN, _PRODUCER, _INJECTOR, _SUM = range(4)
# The first variance of a coefficient, by response, window and kind of source.
_FIRST_VARIANCES = np.array([
    [[1, 0.01, 0.003, 1], [0.03, 0.001, 0.001, 0.1], [0.001, 1e-4, 1e-4, 1]],
    [[0.1, 0.003, 0.003, 0.3], [0.3, 0.02, 0.03, 1], [0.2, 0.03, 0.06, 0.5]],
    [[1, 0.3, 0.3, 1], [0.03, 0.003, 0.003, 0.1], [0.001, 3e-4, 3e-4, 0.003]],
])  # fmt: skip
# Until a simulation tells, a usual rate takes this share of the range of a pressure control. It is
# that of a very productive field, since too short a first step does less harm than too long a one.
_FIRST_DRAWDOWN = 0.03
# And this share of the change in a well's fractions is owed to what it has itself produced.
_FIRST_OWN_SWEEP = 0.4
# A link between two wells is held towards 1 as if by so many observations.
_FIRMNESS = 2.0


@dataclass(frozen=True)
class Lesson:
    response: int
    well: int
    fit: Fit


@dataclass(frozen=True)
class WellPrior:
    """The names of these fields are a stored format."""

    variances: Matrix  # (responses, windows, kinds of source)
    links: Matrix  # (2, wells + 1, wells) a factor on those; the second is for fractions
    means: Matrix  # (responses, windows, 1 + sums) of the well's own coefficient and the sums'
    parts: Matrix  # (responses, parts) of a step's own variance

    @classmethod
    def first(cls, wells: Wells, sources: int, pressures: Matrix) -> "WellPrior":
        count = len(wells.group)
        means = np.zeros((3, 3, 1 + sources - count))
        # Without a range of pressures to go by, a producer's own pressure gives the scale.
        highest = np.nan_to_num(pressures[:, wells.group == 0]).max(initial=0.0)
        drawdown = _first_drawdown(wells) or 0.3 * highest
        means[PRESSURE, NOW, :2] = means[PRESSURE, CUMULATIVE, 1] = -drawdown
        means[FRACTION, CUMULATIVE, 0] = _FIRST_OWN_SWEEP
        links = np.ones((2, count + 1, count))
        return cls(_FIRST_VARIANCES, links, means, np.tile(FIRST_PARTS, (3, 1)))

    def _kinds(self, wells: Wells, well: int) -> Indices:
        kinds = np.where(wells.group == 0, _PRODUCER, _INJECTOR)
        kinds[well : well + 1] = _OWN
        return np.append(kinds, [_SUM] * (self.means.shape[2] - 1))

    def of(self, wells: Wells, response: int, well: int) -> tuple[Matrix, Matrix, Indices]:
        """A series' means and variances, (windows, sources), and which of them have trends."""
        count, kinds = len(wells.group), self._kinds(wells, well)
        mean, variances = np.zeros((3, len(kinds))), self.variances[response][:, kinds]
        variances[:, :count] *= self.links[int(response == FRACTION), well]
        if well < count:
            mean[:, [well, *range(count, len(kinds))]] = self.means[response]
        trending = (kinds == _OWN) | (kinds == _SUM) | (well == count)
        return mean, variances, np.flatnonzero(np.tile(trending, 3))

    def least_drawdown(self, wells: Wells, well: int) -> float:
        """A floor under the size of a well's own coefficient in its pressure."""
        usual = max(abs(self.means[PRESSURE, NOW, 0]), 0.1 * _first_drawdown(wells))
        return 0.3 * usual * (wells.group[well] == wells.group.min())

    def learnt(self, wells: Wells, lessons: list[Lesson]) -> "WellPrior":
        """A step of MacKay's fixed point for the variances. The means go to the wells' median."""
        count, means = len(wells.group), self.means.copy()
        by_kind, by_link = np.zeros((2, *self.variances.shape)), np.zeros((2, *self.links.shape))
        by_part = np.zeros((2, *self.parts.shape))
        constants: dict[int, list[Matrix]] = {}
        for lesson in lessons:
            response, well, kinds = lesson.response, lesson.well, self._kinds(wells, lesson.well)
            terms = np.maximum(lesson.fit.by_feature, 0.0).reshape(2, 3, -1)
            by_kind[:, response] += terms @ np.eye(4)[kinds]
            by_link[:, int(response == FRACTION), well] += terms[:, :, :count].sum(axis=1)
            by_part[:, response] += np.maximum(lesson.fit.by_part, 0.0)
            if well < count and wells.group[well] == wells.group.min() and lesson.fit.errors.any():
                own = lesson.fit.constant.reshape(3, -1)[:, [well, *range(count, len(kinds))]]
                constants.setdefault(response, []).append(own)
        for response, found in constants.items():
            if len(found) > 2:
                means[response] = np.median(found, axis=0)
        variances, parts = self.variances * _ratio(by_kind), self.parts * _ratio(by_part)
        top = variances.max(axis=(1, 2))
        parts[:, PLAIN:] /= top[:, None]
        return WellPrior(
            np.maximum(variances / top[:, None, None], 0.01 * _FIRST_VARIANCES),
            np.where(
                by_link[1] > 0,
                (self.links * by_link[0] + _FIRMNESS) / (by_link[1] + _FIRMNESS),
                self.links,
            ),
            means,
            np.clip(parts, 1e-8, 100.0),
        )


def _first_drawdown(wells: Wells) -> float:
    return _FIRST_DRAWDOWN * float(wells.span[~wells.on_rate].max(initial=0.0))


def _ratio(terms: Matrix) -> Matrix:
    return np.clip((terms[0] + 1) / (terms[1] + 1), 0.1, 10.0)
