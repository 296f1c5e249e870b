"""The prior of the well model's coefficients, which the wells share and each round improves."""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Indices, Matrix
from hpcopt.optimize.causal.evidence import variance_factor
from hpcopt.optimize.causal.well_model import constants
from hpcopt.optimize.causal.well_model.regression import PLAIN, Fit
from hpcopt.optimize.problem import Wells

# The responses: a well's pressure, a phase's fraction of its rate, and any other series.
PRESSURE, FRACTION, OTHER = range(3)
# The windows on a source's rate.
NOW, FADING, CUMULATIVE = range(3)
# The kinds of source: the well itself, another producer, an injector, and a sum of wells.
_OWN, _PRODUCER, _INJECTOR, _SUM = range(4)


@dataclass(frozen=True)
class Evidence:
    response: int
    well: int
    columns: Indices  # the sources that it was fitted to
    fit: Fit


@dataclass(frozen=True)
class WellPrior:
    variances: Matrix  # (responses, windows, kinds of source)
    links: Matrix  # (2, wells + 1, wells) a factor on those; the second is for fractions
    means: Matrix  # (responses, windows, 1 + sums) of the well's own coefficient and the sums'
    components: Matrix  # (responses, components) of a step's own variance

    @classmethod
    def first(cls, wells: Wells, sources: int, pressures: Matrix) -> "WellPrior":
        count = len(wells.group)
        means = np.zeros((3, 3, 1 + sources - count))
        # Without a range of pressures to go by, a producer's own pressure gives the scale.
        highest = np.nan_to_num(pressures[:, wells.group == 0]).max(initial=0.0)
        drawdown = _first_drawdown(wells) or constants.FIRST_DRAWDOWN_OF_PRESSURE * highest
        means[PRESSURE, NOW, :2] = means[PRESSURE, CUMULATIVE, 1] = -drawdown
        means[FRACTION, CUMULATIVE, 0] = constants.FIRST_OWN_SWEEP
        links = np.ones((2, count + 1, count))
        return cls(
            constants.FIRST_VARIANCES, links, means, np.tile(constants.FIRST_COMPONENTS, (3, 1))
        )

    def _kinds(self, wells: Wells, well: int) -> Indices:
        kinds = np.where(wells.group == 0, _PRODUCER, _INJECTOR)
        kinds[well : well + 1] = _OWN
        return np.append(kinds, [_SUM] * (self.means.shape[2] - 1))

    def of(
        self, wells: Wells, response: int, well: int, columns: Indices
    ) -> tuple[Matrix, Matrix, Indices]:
        """A series' means and variances, (windows, sources), and which of them have trends."""
        count, kinds = len(wells.group), self._kinds(wells, well)
        mean, variances = np.zeros((3, len(kinds))), self.variances[response][:, kinds]
        variances[:, :count] *= self.links[int(response == FRACTION), well]
        if well < count:
            mean[:, [well, *range(count, len(kinds))]] = self.means[response]
        trending = (kinds == _OWN) | (kinds == _SUM) | (well == count)
        return (
            mean[:, columns],
            variances[:, columns],
            np.flatnonzero(np.tile(trending[columns], 3)),
        )

    def least_drawdown(self, wells: Wells, well: int) -> float:
        """A floor under the size of a well's own coefficient in its pressure."""
        usual = max(
            abs(self.means[PRESSURE, NOW, 0]),
            constants.LEAST_FIELD_DRAWDOWN * _first_drawdown(wells),
        )
        return constants.LEAST_DRAWDOWN * usual * (wells.group[well] == wells.group.min())

    def updated(self, wells: Wells, evidence: list[Evidence]) -> "WellPrior":
        """A step of Eq. 6 for the variances. The means go to the wells' median."""
        count, means = len(wells.group), self.means.copy()
        by_kind, by_link = np.zeros((2, *self.variances.shape)), np.zeros((2, *self.links.shape))
        by_component = np.zeros((2, *self.components.shape))
        fitted: dict[int, list[Matrix]] = {}
        for each_fit in evidence:
            response = each_fit.response
            well = each_fit.well
            kinds = self._kinds(wells, each_fit.well)
            terms, constant = np.zeros((2, 3, len(kinds))), np.zeros((3, len(kinds)))
            terms[:, :, each_fit.columns] = np.maximum(each_fit.fit.by_feature, 0.0).reshape(
                2, 3, -1
            )
            constant[:, each_fit.columns] = each_fit.fit.constant.reshape(3, -1)
            by_kind[:, response] += terms @ np.eye(4)[kinds]
            by_link[:, int(response == FRACTION), well] += terms[:, :, :count].sum(axis=1)
            by_component[:, response] += np.maximum(each_fit.fit.by_component, 0.0)
            if (
                well < count
                and wells.group[well] == wells.group.min()
                and each_fit.fit.errors.any()
            ):
                own = constant[:, [well, *range(count, len(kinds))]]
                fitted.setdefault(response, []).append(own)
        for response, found in fitted.items():
            if len(found) >= constants.MEDIAN_FROM:
                means[response] = np.median(found, axis=0)
        variances = self.variances * variance_factor(by_kind)
        components = self.components * variance_factor(by_component)
        top = variances.max(axis=(1, 2))
        components[:, PLAIN:] /= top[:, None]
        return WellPrior(
            np.maximum(
                variances / top[:, None, None], constants.LEAST_VARIANCE * constants.FIRST_VARIANCES
            ),
            np.where(
                by_link[1] > 0,
                (self.links * by_link[0] + constants.PSEUDO_COUNT)
                / (by_link[1] + constants.PSEUDO_COUNT),
                self.links,
            ),
            means,
            np.clip(components, *constants.COMPONENT_RANGE),
        )


def _first_drawdown(wells: Wells) -> float:
    return constants.FIRST_DRAWDOWN * float(wells.span[~wells.on_rate].max(initial=0.0))
