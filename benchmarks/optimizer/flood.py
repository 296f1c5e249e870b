"""The proxy's own code on many schedules at once, as one reservoir of unconnected copies.

The proxy's time goes on calling numpy, so this is several times faster than one run after another.
"""

import copy
from functools import cache, lru_cache

import numpy as np

from benchmarks.optimizer.fields import Field
from hpcopt.arrays import Matrix, Vector
from hpcopt.templates.proxy.model import CO2, Reservoir, State, Targets, control_step

# The last axis but one of this module's results.
RATES = ("FOPR", "FWPR", "FGPR", "FGIR")
_AT_ONCE = 32


@cache
def reservoir(field: Field, realization: int = 0) -> Reservoir:
    return Reservoir(field.geometry, field.rock_seed + realization)


@lru_cache(maxsize=64)
def _side_by_side(rocks: tuple[Reservoir, ...]) -> Reservoir:
    whole, (cells, bands) = copy.copy(rocks[0]), rocks[0].band_shape
    strides = dict.fromkeys(["left", "right", "injectors", "producers"], cells)
    strides |= dict.fromkeys(["pore_volume", "transmissibility"], 0)
    strides |= {"injector_index": 0, "producer_index": 0, "band_place": cells * bands}
    for name, stride in strides.items():
        parts = [getattr(rock, name) + n * stride for n, rock in enumerate(rocks)]
        setattr(whole, name, np.concatenate(parts))
    whole.band_shape = (cells * len(rocks), bands)
    whole.start = State(*(np.hstack(part) for part in zip(*(r.start for r in rocks), strict=True)))
    return whole


def _advance(
    field: Field, whole: Reservoir, state: State, x: Matrix, step: int
) -> tuple[State, Matrix]:
    """One control step of each copy, from its wells' controls in the unit box."""
    injectors = len(whole.injector_names)
    gas = np.interp(x[:, :injectors], (0, 1), field.injection)
    bhp = np.interp(x[:, injectors:], (0, 1), field.bhp).ravel()
    injection = np.zeros((3, gas.size))
    injection[CO2] = gas.ravel()
    targets = Targets(injection, bhp, np.full(bhp.size, np.inf), np.ones(bhp.size))
    state, rates, _ = control_step(whole, state, targets, field.step_days[step])
    return state, np.column_stack([*rates.reshape(3, len(x), -1).sum(axis=2), gas.sum(axis=1)])


def _finish(field: Field, whole: Reservoir, state: State, x: Matrix, first: int) -> Matrix:
    """The rates (copies, RATES, steps) from step `first` on, for x of (copies, wells, steps)."""
    rates = np.zeros((len(x), len(RATES), x.shape[2]))
    for step in range(first, x.shape[2]):
        state, rates[:, :, step] = _advance(field, whole, state, x[:, :, step], step)
    return rates


def simulate(field: Field, controls: Matrix, realizations: list[int]) -> Matrix:
    """The rates (schedules, RATES, steps), for controls that are ordered well by well."""
    x = controls.reshape(len(controls), -1, len(field.step_days))
    parts = []
    for first in range(0, len(x), _AT_ONCE):
        rows = slice(first, first + _AT_ONCE)
        whole = _side_by_side(tuple(reservoir(field, n) for n in realizations[rows]))
        parts.append(_finish(field, whole, whole.start, x[rows], 0))
    return np.concatenate(parts)


def sensitivities(field: Field, controls: Vector, size: float = 1e-5) -> Matrix:
    """d(rates)/d(controls), (RATES, steps, controls), by one-sided differences.

    A control's run starts from the unperturbed state at that control's own step.
    """
    x = controls.reshape(-1, len(field.step_days))
    wells, steps = x.shape
    rock = reservoir(field)
    whole = _side_by_side((rock,) * wells)
    base = _finish(field, rock, rock.start, x[None], 0)
    slopes, state = np.zeros((len(RATES), steps, wells, steps)), rock.start
    for step in range(steps):
        change = np.where(x[:, step] > 0.5, -size, size)
        moved = np.tile(x, (wells, 1, 1))
        moved[:, :, step] += np.diag(change)
        copies = State(*(np.tile(part, wells) for part in state))
        difference = (_finish(field, whole, copies, moved, step) - base)[:, :, step:]
        slopes[:, step:, :, step] = difference.transpose(1, 2, 0) / change
        state, _ = _advance(field, rock, state, x[None, :, step], step)
    return slopes.reshape(len(RATES), steps, -1)
