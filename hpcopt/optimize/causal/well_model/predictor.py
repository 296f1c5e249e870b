"""What a fitted well model expects of a change in the rates, and the gradient of that."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hpcopt.arrays import Matrix, Vector


@dataclass(frozen=True)
class Moved:
    """What a change in the rates brings about."""

    streams: Matrix  # (wells + 1, phases and pressure, steps) the change in each
    outputs: Vector  # the change in the outputs beyond their sums of streams
    #: The gradients by the two changes given to `respond`, from weights on those two arrays.
    gradient: Callable[[Matrix, Vector], tuple[Matrix, Matrix]]


@dataclass(frozen=True)
class Predictor:
    """At the iterate, for the mean of the realizations. The last well is the rest of the field."""

    slopes: sparse.csr_array  # of each well's channels and then the outputs, by the features
    windows: Matrix  # (windows, t, steps)
    sources: Matrix  # (sources, wells and other series)
    rates: Matrix  # (wells + 1, steps)
    fractions: Matrix  # (wells + 1, phases, steps)
    volumes: Vector  # (phases,)
    main: int  # the phase that is what the others leave

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.slopes.T

    def respond(self, more: Matrix, others: Matrix) -> Moved:
        """To a change in the wells' rates and in the other controls, each a row for a series.

        A fraction's change flattens as it nears 0 or 1.
        """
        volumes, main, levels = self.volumes, self.main, self.fractions
        features = self.windows @ (self.sources @ np.vstack([more, others])).T
        found = self.slopes @ features.transpose(1, 0, 2).ravel()
        shape = len(levels), len(volumes) + 1, levels.shape[2]
        streams, outputs = found[: math.prod(shape)].reshape(shape), found[math.prod(shape) :]
        linear, rest = streams[:, :-1], streams[-1, -1].copy()
        above = levels[:, [main]] * volumes[main] / np.maximum(volumes, 1e-9)[:, None]
        room = np.where(linear < 0, levels, above) + 1e-12
        damping = room / (room + np.abs(linear))
        change = linear * damping
        change[:, main] = -(volumes @ change) / volumes[main]
        added = np.vstack([more, rest])[:, None]
        rates, fractions = self.rates[:, None] + added, levels + change
        streams[:, :-1], streams[-1, -1] = rates * change + added * levels, 0.0

        def gradient(on_streams: Matrix, on_outputs: Vector) -> tuple[Matrix, Matrix]:
            on_phases = on_streams[:, :-1]
            on_rates, on_change = (on_phases * fractions).sum(axis=1), on_phases * rates
            on_change = on_change - on_change[:, [main]] * (volumes / volumes[main])[:, None]
            on_found = on_streams.copy()
            on_found[:, :-1], on_found[-1, -1] = on_change * damping**2, on_rates[-1]
            on_features = self._transposed @ np.append(on_found, on_outputs)
            on_features = on_features.reshape(features.shape[1], 3, -1).transpose(1, 2, 0)
            by_series = self.sources.T @ (on_features @ self.windows).sum(axis=0)
            return by_series[: len(more)] + on_rates[:-1], by_series[len(more) :]

        return Moved(streams, outputs, gradient)
