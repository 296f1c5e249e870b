"""What `stosag` keeps between rounds."""

from dataclasses import dataclass, field

from hpcopt.arrays import Matrix, Vector
from hpcopt.optimize.sqp.bfgs import Hessian


@dataclass
class LineSearch:
    """A line search under way."""

    direction: Vector
    multipliers: Vector
    slope: float  # of the merit function along the direction
    cuts: int = 0  # trials rejected so far


@dataclass
class Secant:
    """What the next BFGS update needs from the last iterate."""

    step: Vector
    multipliers: Vector
    gradient: Vector  # of the Lagrangian


@dataclass
class GradientCache:
    """A black box's gradients, kept to take further steps before new ones are paid for."""

    slopes: Matrix  # the objective's, then the constraints'
    hessian: Hessian
    uses: int = 0
    gain: float = 0.0  # in merit, since they were new


@dataclass
class StosagState:
    perturbation_size: float = field(metadata={"stored": "size"})
    shrink: float = 1.0  # lowers the ratio of that size to the last step's
    # The most that a step may change a control.
    max_step_norm: float = field(default=1.0, metadata={"stored": "reach"})
    gradients: int = 0  # computed at this iterate since the Hessian was last set
    was_reset: bool = False
    hessian: Hessian | None = None
    # The constraints' weights in the merit function.
    penalties: Vector | None = field(default=None, metadata={"stored": "weights"})
    line: LineSearch | None = None
    secant: Secant | None = None
    cache: GradientCache | None = field(default=None, metadata={"stored": "recall"})
