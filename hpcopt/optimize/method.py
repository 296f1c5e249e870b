"""What the stages ask of a method. A new one is a folder, and a line in `methods`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcopt.arrays import Indices, Mask
from hpcopt.optimize.nlp import Handicap, StageProblem
from hpcopt.optimize.problem import Problem
from hpcopt.optimize.rounds import Peers
from hpcopt.optimize.state import Round, Stage, StopReason


@dataclass(frozen=True)
class Method:
    """A method keeps all that it knows in `Stage.method_state`, which is None at first."""

    state_type: type
    #: Plans the stage's next round.
    propose: Callable[[StageProblem, Stage, Peers, np.random.Generator], Round]
    #: Takes in that round, moves `Stage.iterate`, and says whether the stage ends.
    update: Callable[[StageProblem, Stage], StopReason]
    #: Called when a verification has changed the stage's constraints.
    reopen: Callable[[StageProblem, Stage], None]
    most_perturbations: int
    #: Plans trials near the iterate that should keep the limits, for a stage that is closing.
    correct: Callable[[StageProblem, Stage, Peers], Round] | None = None
    #: Takes in perturbations of earlier rounds, if it gave those a `Round.lag`.
    take_late: Callable[[StageProblem, Stage, Indices], None] = lambda nlp, stage, numbers: None
    #: The rounds before its perturbations come late, and the lag of those.
    late_rounds: tuple[int, int] | None = None
    #: The trials that go with so many perturbations, given the number of realizations.
    trials_per_round: Callable[[int, int], int] = lambda perturbations, realizations: 0
    #: Whether it searches on a sample of a large ensemble.
    samples: bool = False
    #: Of the trials that have arrived, one after which no later trial can matter.
    winner: Callable[[StageProblem, Stage, Mask], int | None] = lambda nlp, stage, arrived: None
    #: Whether later stages may take each other's points as their answers.
    shares_points: bool = False
    #: Whether a later stage is known not to be held by its floors, so that another may wait for it.
    floors_are_slack: Callable[[Stage], bool] = lambda stage: False
    handicap: Handicap = lambda nlp, point: 0.0
    #: Whether the simulator is asked to keep the limits that it can, as `study.caps` describes.
    uses_caps: bool = False
    #: A first stage's state, from that of another run on the same wells.
    inherit: Callable[[Problem, Any], Any] = lambda problem, learnt: None
