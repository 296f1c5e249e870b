"""What a model of the problem near the iterate offers, whichever variables it steps in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from hpcopt.arrays import Indices, Vector
from hpcopt.optimize.nlp import Functions


@dataclass(frozen=True)
class Response:
    """What a model expects of a step."""

    changes: Vector  # in each of the functions: every objective, then the constraints' rows
    x: Vector  # the controls
    reach: Vector  # where this is negative, the step asks for a rate that no control can give
    #: The gradient by the step of a weighted sum of those three, given the weights on each.
    gradient: Callable[[Vector, Vector, Vector], Vector]


@dataclass(frozen=True)
class Variables:
    """Those of a step. A step of 1 is large for any of them."""

    low: Vector
    high: Vector
    volume: Vector  # what a step of 1 moves, comparable within a pool
    pool: Indices  # those of one pool and control step are worth about the same by volume
    series: Indices
    step: Indices
    of_control: Indices  # (n,) each control's variable
    slope: Vector  # (n,) what a step of 1 in that variable adds to the control; 0 if nothing


class LocalModel(Protocol):
    x: Vector  # the iterate
    functions: Functions
    variables: Variables
    equalities: Indices  # the constraints that the simulator would not let go slack

    def at(self, step: Vector) -> Response: ...

    def controls(self, step: Vector) -> Vector:
        """The controls that should bring the step about."""
        ...
