"""The variables of a step: the wells' rates where they are known, and else the controls."""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Indices, Mask, Matrix, Vector
from hpcopt.optimize.causal import constants
from hpcopt.optimize.problem import LinearLimits
from hpcopt.optimize.sqp import linear_constraints


@dataclass(frozen=True)
class StepSpace:
    """A step d in the controls themselves: low <= d <= high, and within `limits`."""

    origin: Vector  # the iterate, with controls that have no effect at the edge of having one
    low: Vector
    high: Vector
    limits: LinearLimits | None

    @classmethod
    def of_controls(cls, origin: Vector, limits: LinearLimits | None) -> "StepSpace":
        return cls(origin, -origin, 1 - origin, linear_constraints.on_step(limits, origin))

    @property
    def unit(self) -> Vector:
        """The size of a unit step in each variable, comparable between wells."""
        return np.ones(len(self.origin))

    @property
    def sign(self) -> Vector:
        """Whether each control rises or falls with its variable."""
        return np.ones(len(self.origin))

    def controls(self, step: Vector) -> Vector:
        return self.origin + step

    def within(self, reach: float) -> LinearLimits | None:
        """The limits that a step of at most `reach` in each variable could meet."""
        return self.limits

    def by_control(self, gradients: Matrix) -> Matrix:
        return gradients

    def relief(self, gradients: Matrix) -> Matrix:
        """The most that each control can add to functions with these gradients by control."""
        return np.full(gradients.shape, np.inf)


@dataclass(frozen=True)
class Headroom:
    """Lets producers that a step draws down to their pressure limit give more than it expects.

    A target at the expected rate would keep every shortfall and cut off every surplus. The room
    shrinks with the step, so that such a control still ends at its edge.
    """

    places: Indices  # in x
    rows: Matrix  # a well is at its limit where rows @ step >= thresholds
    thresholds: Vector
    rates: Vector  # as shares of their controls' ranges
    below: Vector  # how far the edge lies under the lower bound

    def over(self, step: Vector) -> Vector:
        share = min(constants.HEADROOM * float(np.sqrt(np.mean(step**2))), 1.0)
        extra = np.zeros(len(step))
        wanted = np.maximum(share * self.rates - self.below, 0.0)
        extra[self.places] = wanted * (self.rows @ step >= self.thresholds)
        return extra


@dataclass(frozen=True)
class RateSpace(StepSpace):
    """A step in the wells' rates, which the controls `origin + slopes @ d` are expected to give."""

    slopes: Matrix
    inverse: Matrix
    scale: Vector  # the rate that a unit step adds
    stopping: Vector  # what is added to a pressure whose well is to stop
    gap: Vector  # how far a rate's average is below its control, for a well at a limit at times
    headroom: Headroom

    @property
    def unit(self) -> Vector:
        return self.scale

    @property
    def sign(self) -> Vector:
        return np.sign(self.slopes.diagonal())

    def stops(self, step: Vector) -> Mask:
        return np.asarray(step <= self.low + constants.TRICKLE)

    def controls(self, step: Vector) -> Vector:
        """A rate is lowered from its average, not from its peak: the gap soon closes."""
        change = self.slopes @ step
        closing = np.minimum(self.gap, constants.GAP_CLOSES * self.slopes.diagonal() * -self.low)
        gap = np.where(change < 0, self.gap * change / np.maximum(closing, 1e-12), change)
        extra = self.stopping * self.stops(step) + np.clip(gap, -self.gap, self.gap)
        return self.origin + change + extra + self.headroom.over(step)

    def within(self, reach: float) -> LinearLimits | None:
        assert self.limits is not None
        longest = np.minimum(np.maximum(-self.low, self.high), reach)
        room = np.minimum(-self.limits.low, self.limits.high)
        near = np.flatnonzero(abs(self.limits.matrix) @ longest > room)
        limits = self.limits
        return (
            LinearLimits(limits.matrix[near], limits.low[near], limits.high[near])
            if len(near)
            else None
        )

    def by_control(self, gradients: Matrix) -> Matrix:
        return gradients @ self.inverse

    def relief(self, gradients: Matrix) -> Matrix:
        to_stop = self.slopes.diagonal() * self.low
        return np.where(gradients * self.sign < 0, np.abs(gradients * to_stop), np.inf)
