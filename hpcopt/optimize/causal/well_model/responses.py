"""How each well's pressure and phase fractions respond to all the wells' rates.

In rates a reservoir is nearly linear, however much its wells compete for pressure. So the model is
fitted to the rates that the wells achieved, whatever their controls were. Each response is
regressed on three windows of each source's rate (Eq. 8). A source is a well, or a sum of wells.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter1d

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.optimize.causal.evidence import drift
from hpcopt.optimize.causal.well_model import constants, regression
from hpcopt.optimize.causal.well_model.observations import Observed
from hpcopt.optimize.causal.well_model.predictor import Predictor
from hpcopt.optimize.causal.well_model.prior import (
    CUMULATIVE,
    FRACTION,
    NOW,
    OTHER,
    PRESSURE,
    Evidence,
    WellPrior,
)
from hpcopt.optimize.perturbations import midpoints
from hpcopt.optimize.problem import History, Problem


class WellModel:
    """Fitted to `simulations`, around `bases`: the iterate's simulation in each realization.

    A well's channels are its phases' fractions and then its pressure. The rest of the field, which
    is the last well, has its rate in the place of a pressure.
    """

    def __init__(
        self,
        problem: Problem,
        history: History,
        bases: Indices,
        weights: Vector,
        simulations: Indices,
        prior: WellPrior | None,
        turn: int,
    ) -> None:
        assert problem.wells is not None
        self.wells = wells = problem.wells
        every = np.concatenate([bases, simulations])
        self.seen = seen = Observed.of(wells, history, every)
        self.bases, self._weights, self._outputs = len(bases), weights, len(problem.output_step)
        self.others = _other_controls(problem)
        self._base = np.searchsorted(history.realization[bases], history.realization[simulations])
        self._produces = np.append(wells.group == 0, True)
        self._lengths = problem.step_lengths / problem.step_lengths.mean()
        self._windows = _windows(problem)
        self._sources = block_diag(_sources(wells.group) / seen.typical, np.eye(len(self.others)))
        others = history.controls[every][:, self.others] * (self.others >= 0)
        series = np.concatenate([seen.rates[:, :-1], others], axis=1)
        changes = self._sources @ (series[self.bases :] - series[self._base])
        self._features = np.einsum("kts,njs->tnkj", self._windows, changes, optimize=True)
        plain = (
            self._features[:, :, :CUMULATIVE, : len(wells.group)] * constants.PLAIN_WINDOWS[:, None]
        )
        self._plain = plain.reshape(*plain.shape[:2], 2 * len(wells.group))
        self._products = self._plain @ self._plain.transpose(0, 2, 1)
        self._drift = drift(self._products / len(wells.group), constants.DRIFT_EXPONENT) / 2
        self._same = 1.0 * (self._base[:, None] == self._base)
        place = midpoints(problem) / len(self._lengths)
        self._time_basis = np.column_stack(
            [np.cos(np.pi * k * place) / k for k in constants.HARMONICS]
        )
        self._leftovers = _leftovers(problem, history, every)
        self.prior = prior or WellPrior.first(wells, len(self._sources), seen.pressures)
        small = len(simulations) * len(wells.group) < constants.SMALL_FIT
        self._learning = small | (np.arange(len(self._produces)) % 2 == turn % 2)
        for _ in range(2 if small else 1):
            self._fit()
        self._assemble()

    def _columns(self, well: int) -> Indices:
        """The sources of a well's responses. In a large field the links are too many to learn."""
        count, every = len(self.wells.group), np.arange(len(self._sources))
        if count <= constants.MOST_LINKED or well == count:
            return every
        return np.append(well, every[count:])

    def _fit(self) -> None:
        seen, count = self.seen, len(self.wells.group)
        #: (bases, wells + 1, channels, steps) the channels at the iterate.
        self.levels = np.zeros(
            (self.bases, count + 1, len(self.wells.volumes) + 1, len(self._lengths))
        )
        self._coefficients: dict[tuple[int, int], Matrix] = {}
        self._evidence: list[Evidence] = []
        self._fit_fractions()
        self._fit_pressures()
        if seen.flowing[:, -1].any():
            made_up = self._rest_share * self.whole
            self._coefficients[count, -1] = self._regress(
                OTHER, count, seen.rates[:, -1], -made_up
            )[1]
        self._of_leftovers = [
            (rows, self._regress(OTHER, count, values)[1]) for rows, values in self._leftovers
        ]
        self.prior = self.prior.updated(self.wells, self._evidence)

    @property
    def whole(self) -> float:
        """The rate that is one unit of a sum of wells."""
        return float(1 / np.abs(self._sources[len(self.wells.group)]).max())

    @property
    def _rest_share(self) -> float:
        """How much of a change in the net withdrawal the rest of the field is taken to make up."""
        return min(float(self.seen.rates[: self.bases, -1].mean()) / self.whole, 1.0)

    def _fit_fractions(self) -> None:
        """The main phase is what the others leave, so that the fractions keep their sum."""
        seen, volumes, produces = self.seen, self.wells.volumes, self._produces
        totals = (seen.fractions * seen.rates[:, :, None])[:, produces].sum(axis=(0, 1, 3))
        self._main = int(np.argmax(totals * volumes))
        for phase in sorted({*range(len(volumes))} - {self._main}):
            size = volumes[phase] or volumes.max()
            cuts = _filled(seen.fractions[:, produces, phase] * size, seen.flowing[:, produces])
            producers = np.flatnonzero(produces).tolist()
            for well, values in zip(producers, cuts.swapaxes(0, 1), strict=True):
                level = values[: self.bases]
                if seen.flowing[:, well].any() and np.ptp(values) > 1e-5 * size:
                    level, slopes = self._regress(FRACTION, well, values, -self._rest_share)
                    self._coefficients[well, phase] = slopes / size
                self.levels[:, well, phase] = np.maximum(level, 0.0) / size
        left = np.maximum(1 - volumes @ self.levels[:, :, :-1], 0.0)
        self.levels[:, :, self._main] = left / volumes[self._main]
        for well in np.flatnonzero(~produces).tolist():
            self.levels[:, well, :-1] = 0.0
            for phase in np.flatnonzero(self.wells.phases[well].any(axis=0)):
                found = _filled(seen.fractions[:, [well], phase], seen.flowing[:, [well]])
                self.levels[:, well, phase] = found[: self.bases, 0]
            self.levels[:, well, self.wells.fluid[well]] = 1 / volumes[self.wells.fluid[well]]

    def _fit_pressures(self) -> None:
        """Those that are controls, limits or outputs."""
        seen, wells = self.seen, self.wells
        known = seen.flowing[:, :-1] & np.isfinite(seen.pressures)
        asked = abs(wells.outputs).sum(axis=0).reshape(len(self._produces), -1, len(self._lengths))
        limit = seen.pressure_limit
        near = np.where(
            wells.group[:, None] == 0,
            limit >= 0,
            seen.pressures > constants.NEAR_PRESSURE_LIMIT * limit,
        )
        matters = near.any(axis=(0, 2)) | asked[:-1, -1].any(axis=1)
        self.has_pressure = ~wells.on_rate.all(axis=1) | (matters & known.any(axis=(0, 2)))
        for role in (wells.group == 0, wells.group > 0):
            chosen = np.flatnonzero(role & self.has_pressure)
            if not len(chosen):
                continue
            pressures = _filled(seen.pressures[:, chosen], known[:, chosen])
            for place, well in enumerate(chosen.tolist()):
                level, slopes = self._regress(PRESSURE, well, pressures[:, place])
                # Whatever the data say so far, a well's own rate moves its pressure against it.
                own = slopes[:, NOW, self._columns(well).tolist().index(well)]
                usual = max(np.median(np.abs(own)), self.prior.least_drawdown(wells, well), 1e-6)
                sign = -1 if wells.mirrored[well] else 1
                own[:] = sign * np.minimum(sign * own, -constants.LEAST_DRAWDOWN * usual)
                self.levels[:, well, -1], self._coefficients[well, -1] = level, slopes

    def _amplitudes(self, response: int, well: int, values: Matrix) -> tuple[Matrix, Matrix]:
        """How strongly a response moves with each window, and with the cumulative's last step.

        A phase's fraction moves most while its front passes the well. More volume brings it sooner
        to where it is heading, so its response to a cumulative is its own slope against volume.
        """
        if response != FRACTION or values.shape[1] < 2:
            return np.ones((*values.shape, 3)), np.full(values.shape, 0.5) * self._lengths
        field = self.seen.rates[:, self._produces].sum(axis=1)
        of_field, of_well, least = constants.FRONT_SPEED
        speed = of_field * field / (field[: self.bases].mean() or 1.0) + least
        volumes = (
            speed + of_well * self.seen.rates[:, well] / self.seen.usual[well]
        ) * self._lengths
        ends = values[:, :-1] + np.diff(values) * volumes[:, :-1] / (
            volumes[:, :-1] + volumes[:, 1:]
        )
        ends = np.column_stack([values[:, 0], ends, 2 * values[:, -1] - ends[:, -1]])
        slope = np.diff(ends) / volumes
        around = gaussian_filter1d(np.abs(slope), constants.SLOPE_SMOOTHING, axis=1, mode="nearest")
        smooth = gaussian_filter1d(values, constants.FRACTION_SMOOTHING, axis=1, mode="nearest")
        of_level, of_slope = constants.FLAT_AMPLITUDE
        flat = of_level * np.abs(smooth * (1 - smooth)) + of_slope * np.abs(slope).max()
        size = np.hypot(around, flat)
        last = (ends[:, 1:] - values) / volumes * self._lengths
        return np.stack([size, size, slope], axis=2), last

    def _regress(
        self, response: int, well: int, values: Matrix, to_withdrawal: float = 0.0
    ) -> tuple[Matrix, Matrix]:
        """The response at each base, and its mean slopes there: (steps, windows, sources).

        For the rest of the field, `to_withdrawal` is the prior mean of its response to the net
        withdrawal: a rate follows it at once, and a fraction follows its cumulative.
        """
        first, count = self.bases, len(self.wells.group)
        columns = self._columns(well)
        mean, variances, trending = self.prior.of(self.wells, response, well, columns)
        scale = np.ones(len(columns))
        if well < count:
            scale[columns == well] = self.seen.typical / self.seen.usual[well]
            scale *= -1 if response == PRESSURE and self.wells.mirrored[well] else 1
        else:
            mean[CUMULATIVE if response == FRACTION else NOW, count] = to_withdrawal
        amplitudes, last = self._amplitudes(response, well, values)
        level, coefficients = values[:first], np.tile(mean, (first, len(self._lengths), 1, 1))
        seen = self.seen.flowing[:, well] | (response == OTHER)
        moved = np.zeros_like(values)
        if len(self._base):
            along, last_along = (
                (each[first:] + each[self._base]) / 2 for each in (amplitudes, last)
            )
            windows = self._features[:, :, :, columns]
            features = windows * along.swapaxes(0, 1)[:, :, :, None]
            features[:, :, CUMULATIVE] += windows[:, :, NOW] * last_along.T[:, :, None]
            features = (features * scale).reshape(*features.shape[:2], -1)
            size = along[:, :, NOW].T
            offsets = constants.UNSEEN_OFFSET * (amplitudes[:first, :, NOW] ** 2 * ~seen[:first])
            noise = amplitudes[:, :, NOW].T ** 2 * self._faintness(well, response).T
            data = regression.Data(
                features=features,
                changes=(values[first:] - values[self._base]).T,
                seen=seen[first:].T,
                drift=self._drift,
                same_realization=self._same * (first > 1),
                plain=self._products * size[:, :, None] * size[:, None],
                noise=noise[:, first:, None] * np.eye(len(self._base))
                + noise[:, self._base, None] * self._same,
                offsets=offsets.T[:, self._base, None] * self._same,
                trending=trending,
                time_basis=self._time_basis,
            )
            components = self.prior.components[response]
            learn = self._learning[well] or well == count
            found = regression.fit(data, mean.ravel(), variances.ravel(), components, learn)
            self._evidence.append(Evidence(response, well, columns, found))
            coefficients = self._at_bases(
                found, features, variances, components, size, scale, columns
            )
            level = level + offsets * (found.duals @ (self._base[:, None] == np.arange(first))).T
            flat = coefficients.reshape(*coefficients.shape[:2], -1)[self._base]
            moved[first:] = (
                np.einsum("tnf,ntf->nt", features, flat)
                - constants.STOPPED_DEVIATIONS * found.errors.T
            )
        if response == PRESSURE:
            level = self._pressure_at_bases(well, values, moved)
        slopes = coefficients * amplitudes[:first, :, :, None] * scale
        slopes[:, :, NOW] += coefficients[:, :, CUMULATIVE] * last[:first, :, None] * scale
        return level, self.mean(slopes)

    def _faintness(self, well: int, response: int) -> Matrix:
        """A factor on the noise: a well that hardly flows may do so for only a part of the step."""
        rates = self.seen.rates[:, well] / self.seen.usual[well]
        counts = self.seen.flowing[:, well] & (response != OTHER)
        return 1 + constants.FAINT_NOISE / np.where(counts, rates, np.inf) ** 2

    def _at_bases(
        self,
        found: regression.Fit,
        features: Matrix,
        variances: Matrix,
        components: Vector,
        size: Matrix,
        scale: Vector,
        columns: Indices,
    ) -> Matrix:
        """The coefficients with each step's departure: (bases, steps, windows, sources)."""
        count, members = len(self.wells.group), self._base == np.arange(self.bases)[:, None]
        own = components[regression.REALIZATION] * members * (self.bases > 1)
        weights = found.duals[:, None] * (components[regression.CONSTANT] + own)
        coefficients = found.shared[:, None] + weights @ features * variances.ravel()
        coefficients = coefficients.swapaxes(0, 1).reshape(self.bases, -1, *variances.shape)
        plain = np.einsum("tn,tnf->tf", found.duals * size, self._plain).reshape(-1, 2, count)
        linked = columns < count
        plain = plain[:, :, columns[linked]] * components[regression.PLAIN] / scale[linked]
        coefficients[:, :, :CUMULATIVE, linked] += plain * constants.PLAIN_WINDOWS[:, None]
        return coefficients

    def _pressure_at_bases(self, well: int, values: Matrix, moved: Matrix) -> Matrix:
        """Where the well has stopped, the least that any simulation shows to be enough for that.

        `moved` is how much higher the pressure was in each simulation than at its base, at least.
        """
        stopped = self.seen.stopped[:, well]
        enough = np.where(stopped, self.seen.targets[:, well], values) - moved
        least = enough[: self.bases].copy()
        np.minimum.at(least, self._base, enough[self.bases :])
        return np.where(stopped[: self.bases], least, values[: self.bases])

    def mean(self, values: Matrix | Mask) -> Matrix:
        """Over the realizations at the iterate, of an array that has a row for each simulation."""
        return np.tensordot(self._weights, values[: self.bases], 1)

    def _assemble(self) -> None:
        """The mean of the realizations at the iterate, and all the slopes as one sparse matrix."""
        seen, count, steps = self.seen, len(self.wells.group), len(self._lengths)
        self.rates = self.mean(seen.rates)
        shares = (seen.rates[: self.bases] + 1e-6 * seen.typical)[:, :, None]
        self.fractions = self.mean(self.levels[:, :, :-1] * shares) / self.mean(shares)
        self.pressures = self.mean(self.levels[:, :-1, -1])
        #: What a unit of a well's rate adds to its pressure; 1 where that is not modelled.
        self.drawdown = np.ones((count, steps))
        channels = self.levels.shape[2]
        places = np.arange((count + 1) * channels * steps).reshape(count + 1, channels, steps)
        series = [(places[key], key[0], slopes) for key, slopes in self._coefficients.items()]
        series += [(places.size + rows, count, slopes) for rows, slopes in self._of_leftovers]
        features = np.arange(steps * 3 * len(self._sources)).reshape(steps, 3, -1)
        shape = places.size + self._outputs, features.size
        rows, columns, values = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
        for own, well, slopes in series:
            rows.append(np.repeat(own, slopes[0].size))
            columns.append(features[:, :, self._columns(well)].ravel())
            values.append(slopes.ravel())
        # A step reads the matrix thousands of times, so its indices are kept small.
        where = tuple(np.concatenate(each, dtype=np.int32) for each in (rows, columns))
        matrix = sparse.csr_array((np.concatenate(values), where), shape)
        self.predictor = Predictor(
            matrix,
            self._windows,
            self._sources,
            self.rates,
            self.fractions,
            self.wells.volumes,
            self._main,
        )
        for well in np.flatnonzero(self.has_pressure).tolist():
            own = self._coefficients[well, -1][:, NOW, self._columns(well).tolist().index(well)]
            self.drawdown[well] = own * self._sources[well, well]


def _other_controls(problem: Problem) -> Indices:
    """(series, steps) the places in x of the controls that are no well's, or -1."""
    assert problem.wells is not None
    places = np.setdiff1d(np.arange(len(problem.start)), problem.wells.control)
    series, row = np.unique(problem.control_series[places], return_inverse=True)
    others = np.full((len(series), len(problem.step_lengths)), -1)
    others[row, problem.control_step[places]] = places
    return others


def _windows(problem: Problem) -> Matrix:
    """(windows, t, steps) weights on step t's rate, on the fading earlier ones, and on all."""
    middle = midpoints(problem)
    lag = middle[:, None] - middle
    earlier = (lag > 0) * problem.step_lengths / problem.step_lengths.mean()
    return np.array(
        [np.eye(len(lag)), earlier * np.exp(-np.abs(lag) / constants.DECAY_STEPS), earlier]
    )


def _sources(group: Indices) -> Matrix:
    """(sources, wells) each well's withdrawal, the net of all, and each injected fluid's."""
    sign = np.where(group == 0, 1.0, -1.0)
    fluids = [sign * (group == each) for each in np.unique(group) if each and (group != each).any()]
    return np.vstack([np.diag(sign), np.array([sign, *fluids]) / (group == group.min()).sum()])


def _filled(values: Matrix, seen: Mask) -> Matrix:
    """(simulations, wells, steps), with gaps filled from other steps, simulations or wells."""
    steps = np.arange(values.shape[2])
    near = np.exp(-constants.FILL_DECAY * np.minimum(np.abs(steps[:, None] - steps), 8))
    sums, weights = np.where(seen, values, 0.0) @ near, seen @ near
    for axes, share in (((0,), 1e-6), ((0, 1), 1e-13)):
        sums = sums + share * sums.mean(axis=axes, keepdims=True)
        weights = weights + share * weights.mean(axis=axes, keepdims=True)
    return np.where(seen, values, sums / np.where(weights > 0, weights, 1.0))


def _leftovers(problem: Problem, history: History, every: Indices) -> list[tuple[Indices, Matrix]]:
    """The series of outputs that are more than sums of streams: their rows, and what is left."""
    assert problem.wells is not None and history.streams is not None
    streams = np.nan_to_num(history.streams[every, :, :-1]).reshape(len(every), -1)
    outputs = history.outputs[every]
    left = outputs - (problem.wells.outputs @ streams.T).T
    found = []
    for series in np.unique(problem.output_series[problem.learnt]):
        rows = np.flatnonzero(problem.output_series == series)
        if (
            np.ptp(left[:, rows], axis=0).max()
            > constants.LEFTOVER * np.abs(outputs[:, rows]).max()
        ):
            found.append((rows, left[:, rows]))
    return found
