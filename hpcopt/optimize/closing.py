"""A stage's phases, and how it ends. This module knows no method, and alone knows the budget.

An answer must hold: be feasible in every realization and, if the study verifies, in finer time
steps too. From the first round, the cost of showing that is set aside. Then, while it lasts:

    check the best point that could hold; if it does, stop
    have the method correct it by what the check showed

The answer is the best point that holds. What is left over goes back to the search.
"""

import functools
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from hpcopt.arrays import Indices
from hpcopt.optimize import rounds, sample, verification
from hpcopt.optimize.method import Method
from hpcopt.optimize.nlp import UNASKED, EvaluatedPoint, StageProblem
from hpcopt.optimize.state import Phase, Stage, StopReason

# With limits, so many checks in finer steps are set aside, and so many completions of a sample's
# point, each with a correction. They may take this share of the budget.
_CHECKS, _COMPLETIONS, _MOST_SET_ASIDE = 2, 3, 0.6
# Closing gives up after so many checks, corrections or completions, and sooner if checks crash.
_MOST_TRIES, _MOST_CRASHES = 10, 2
# A search that had converged goes on under new margins at most so many times.
_MOST_REOPENED = 3
# The shares of the objective that are worth a correction, and worth one more check.
_WORTH_CORRECTING, _WORTH_CHECKING = 2e-3, 1e-4


class Action(Enum):
    SEARCH = auto()
    CORRECT = auto()
    COMPLETE = auto()
    VERIFY = auto()
    NONE = auto()


@dataclass(frozen=True)
class Next:
    action: Action
    room: int = 0  # the simulations that it may take
    points: tuple[Indices, ...] = ()  # to complete or verify, as rows of `Stage.points`


def advance(nlp: StageProblem, method: Method, stage: Stage, peers: list[Stage]) -> Next:
    """What the stage does next. Moves its phase, and chooses its answer when it ends."""
    if stage.done:
        return Next(Action.NONE)
    if stage.stop_reason == StopReason.NOT_YET and stage.iterations >= nlp.settings.max_iterations:
        stage.stop_reason = StopReason.ITERATIONS.value
    closing = _Closing(nlp, method, stage, peers)
    room = closing.left - closing.set_aside() if stage.stop_reason == StopReason.NOT_YET else 0
    if stage.phase != Phase.CLOSE and room >= closing.least_round():
        stage.phase = Phase.SEARCH.value
        return Next(Action.SEARCH, room)
    stage.phase = Phase.CLOSE.value
    if closing.has_checks and (step := closing.next()):
        return step
    if room >= max(closing.correction, nlp.settings.perturbation_count(1) * closing.is_wide):
        stage.phase = Phase.SEARCH.value
        return Next(Action.SEARCH, room)
    closing.finish()
    return Next(Action.NONE)


def reopen(nlp: StageProblem, method: Method, stage: Stage) -> None:
    """Under a new budget, a stage that the old one stopped searches on."""
    if stage.phase == Phase.CLOSE or (stage.done and stage.stop_reason == StopReason.BUDGET):
        if stage.done and method.samples and stage.best and stage.round is None:
            sample.anchor(nlp, stage, stage.best)
        stage.stop_reason = StopReason.NOT_YET.value if stage.done else stage.stop_reason
        stage.phase, stage.corrections, stage.completions = Phase.SEARCH.value, 0, 0
    for check in stage.checks if not stage.done else ():
        check.closing &= not check.finished


def take_in_checks(nlp: StageProblem, stage: Stage) -> bool:
    """Learn from the checks that have just finished. True if the stage's margins moved."""
    if not nlp.settings.verify_step_days:  # verification was turned off meanwhile
        stage.checks = [check for check in stage.checks if check.finished]
    fresh = [check for check in stage.checks if not check.finished]
    for check in reversed(fresh):  # so that the margins are those of the best point
        verification.take_in(nlp, stage, check)
    moved = bool(fresh) and stage.margins is not None and bool((stage.margins != nlp.margins).any())
    if moved and fresh[0].closing and not verification.verdict(nlp, fresh[0]).limits_hold:
        point = fresh[0].point
        stage.iterate = (nlp.point_at(point.simulated) if nlp.sample else point) or stage.iterate
        _search_again(stage)
    return moved


def take_in_completion(nlp: StageProblem, stage: Stage) -> None:
    """A point of the sample has been simulated in the other realizations."""
    assert stage.round is not None and stage.points is not None
    sent, asked = stage.round.sent, nlp.history.asked
    own = np.flatnonzero((asked(stage.points.max(axis=1)) == asked(sent[0])).all(axis=1))[0]
    stage.points[own, stage.round.realization] = sent
    if (point := nlp.whole.point_at(stage.points[own])) is not None:
        sample.anchor(nlp, stage, point)
        if not nlp.feasible(nlp.whole.exact.values(point)):
            _search_again(stage)


def _search_again(stage: Stage) -> None:
    """The limits have moved, so the search has not converged, whatever it had found."""
    if sum(check.closing for check in stage.checks) + stage.completions <= _MOST_REOPENED:
        stage.stop_reason = StopReason.NOT_YET.value


def best_whole(nlp: StageProblem, stage: Stage) -> EvaluatedPoint | None:
    """The best of a stage's points that were simulated in every realization."""
    if stage.sample is None or stage.points is None:
        return stage.best
    whole = nlp.whole.exact
    points = rounds.candidates(whole, stage.points[(stage.points != UNASKED).all(axis=1)])
    return functools.reduce(whole.better, points, stage.origin or points[0])


@dataclass
class _Closing:
    nlp: StageProblem
    method: Method
    stage: Stage
    peers: list[Stage]

    def __post_init__(self) -> None:
        nlp = self.nlp
        self.left = nlp.settings.max_simulations - self.stage.simulations
        #: The simulations that each takes.
        self.check = nlp.realizations if nlp.settings.verify_step_days else 0
        self.completion = nlp.realizations - len(nlp.members)
        self.correction = max(len(nlp.members), 2)
        self.has_checks = bool(self.check or self.completion)
        self.is_wide = nlp.settings.is_wide(len(nlp.members))
        self.made = [check for check in self.stage.checks if check.closing]

    def least_round(self) -> int:
        """A round that is under way may be taken up a simulation at a time."""
        round_, count = self.stage.round, len(self.nlp.members)
        if round_ is None:
            return count if self.has_checks else 1
        return 1 if len(round_.sent) >= round_.trials * count else count

    def _checks(self) -> int:
        """To plan for: one fewer if the last showed no difference, and one more if a large one."""
        if not any(check.finished and not check.crashed for check in self.stage.checks):
            return _CHECKS
        largest = self.nlp.margins.max()
        return _CHECKS - bool(largest == 0) + bool(largest > verification.TOLERANCE)

    def set_aside(self) -> int:
        least = self.check + self.completion
        has_held = bool(self.made or self.stage.completions) and self.held is not None
        if not (len(self.nlp.margins) and least) or has_held:
            return least
        checks = max(self._checks() - len(self.made), 1) * bool(self.check)
        completions = max(_COMPLETIONS - self.stage.completions, 1) * bool(self.completion)
        wanted = checks * self.check + completions * self.completion
        wanted += max(checks, completions) * self.correction * bool(self.method.correct)
        return max(min(wanted, int(_MOST_SET_ASIDE * self.nlp.settings.max_simulations)), least)

    @functools.cached_property
    def held(self) -> EvaluatedPoint | None:
        """The best point that is known to hold."""
        whole = self.nlp.whole.exact
        if self.check:
            found = verification.holding(self.nlp, self.peers)
        else:
            found = [best] if (best := best_whole(self.nlp, self.stage)) else []
        found = [point for point in found if whole.feasible(whole.values(point))]
        return functools.reduce(whole.better, found) if found else None

    @functools.cached_property
    def ranked(self) -> list[tuple[Indices, EvaluatedPoint]]:
        """The feasible points and their rows, the likeliest answer first."""
        nlp, best = self.nlp, self.stage.best
        assert best is not None
        stages = [self.stage] if nlp.sample or not self.method.shares_points else self.peers
        rows = [row for stage in stages if stage.points is not None for row in stage.points]
        found = [
            (row, point.impute_from(best))
            for row in rows
            if UNASKED not in row[nlp.members]
            for point in rounds.candidates(nlp, [row])
        ]
        if nlp.sample is None and not any(point.is_same(best) for _, point in found):
            found.append((best.row, best))
        found = [each for each in found if nlp.feasible(nlp.exact.values(each[1]))]
        return sorted(found, key=lambda each: nlp.rank(each[1]), reverse=True)

    def _worth(self, point: EvaluatedPoint | None, whole: bool = False) -> float:
        nlp = self.nlp.whole if whole else self.nlp
        return float(nlp.values(point).objectives[nlp.objective]) if point else -np.inf

    def _beats(self, value: float, other: float, share: float) -> bool:
        return value - other > share * abs(value)

    def _cost(self, row: Indices) -> int:
        return self.check + int((row == UNASKED).sum())

    def _unchecked(self) -> list[tuple[Indices, EvaluatedPoint]]:
        """The points that a check could make the answer. One that is half way through leads."""
        nlp, held = self.nlp, self._worth(self.held, whole=True)
        crashes = sum(check.crashed for check in self.made)
        if len(self.made) >= _MOST_TRIES or crashes >= _MOST_CRASHES:
            return []
        found = [
            (row, point)
            for row, point in self.ranked
            if 0 < self._cost(row) <= self.left
            and (UNASKED not in row or self.stage.completions < _MOST_TRIES)
            and self._beats(self._worth(point), held, _WORTH_CHECKING)
            and not verification.check_of(self.peers, point)
            and (UNASKED in row or nlp.sample is None or self._is_feasible_in_all(row))
        ]
        last = self.stage.iterate
        assert last is not None
        return sorted(
            found, key=lambda e: not (nlp.sample and UNASKED not in e[0] and e[1].is_same(last))
        )

    def _is_feasible_in_all(self, row: Indices) -> bool:
        whole = self.nlp.whole.exact
        return (point := whole.point_at(row)) is not None and whole.feasible(whole.values(point))

    def next(self) -> Next | None:
        nlp, stage, unchecked = self.nlp, self.stage, self._unchecked()
        assert stage.iterate is not None
        likely = [each for each in unchecked if nlp.could_hold(each[1])]
        sure = max(
            self._worth(self.held, whole=True), self._worth(likely[0][1] if likely else None)
        )
        room = self.left - self.check - self.completion
        # A sure answer comes first, if it is near and a correction can still follow its check.
        secures = bool(likely) and not (self.made or stage.completions or self.is_wide)
        secures = secures and room >= self.check + self.completion + len(nlp.members)
        secures = secures and not verification.is_far_poorer(nlp, likely[0][1], stage.iterate)
        if (
            self.method.correct
            and not secures
            and room >= len(nlp.members)
            and max(stage.corrections, len(self.made), stage.completions) < _MOST_TRIES
            and not nlp.could_hold(stage.iterate)
            and self._beats(self._worth(stage.iterate), sure, _WORTH_CORRECTING)
        ):
            return Next(Action.CORRECT, room)
        # A margin is partly one simulation's noise, so with nothing better a near miss is tried.
        if not (chosen := likely or (unchecked if self.held is None else [])):
            return None
        if self.held is None and self.left < 2 * self._cost(chosen[0][0]) + self.correction:
            chosen = [self._safest(chosen)]
        if UNASKED in chosen[0][0]:
            return Next(Action.COMPLETE, self.left, (chosen[0][0],))
        count = min(_CHECKS if self.is_wide and not nlp.sample else 1, self.left // self.check)
        return Next(Action.VERIFY, self.left, tuple(row for row, _ in chosen[:count]))

    def _safest(
        self, points: list[tuple[Indices, EvaluatedPoint]]
    ) -> tuple[Indices, EvaluatedPoint]:
        """For a last chance: of those nearly as good as the first, the clearest of the limits."""
        nlp, top, kept = self.nlp, self._worth(points[0][1]), ~self.nlp.problem.is_capped
        near = [
            e for e in points if not self._beats(top, self._worth(e[1]), verification.TOLERANCE / 2)
        ]
        near = [e for e in near if self._cost(e[0]) <= self._cost(points[0][0])]
        return max(
            near, key=lambda e: nlp.values(e[1]).constraints[: len(kept)][kept].min(initial=0.05)
        )

    def _least_bad(self) -> EvaluatedPoint | None:
        """Of feasible points that failed their checks, so that the answer has a verdict."""
        whole = self.nlp.whole.exact
        failed = [c for c in self.made if not c.crashed and whole.feasible(whole.values(c.point))]
        verdicts = [(verification.verdict(whole, check).point, check.point) for check in failed]
        return (
            min(verdicts, key=lambda each: each[0].violation if each[0] else np.inf)[1]
            if verdicts
            else None
        )

    def finish(self) -> None:
        nlp, stage = self.nlp, self.stage
        stage.phase = Phase.DONE.value
        stage.stop_reason = stage.stop_reason or StopReason.BUDGET.value
        if not self.has_checks:
            return
        top = max((self._worth(point) for _, point in self.ranked), default=-np.inf)
        stage.best = self.held or self._least_bad() or best_whole(nlp, stage)
        lost = top - self._worth(stage.best, whole=True)
        stage.forgone = lost / abs(top) if lost > 0 and top else 0.0
        if stage.sample is not None:
            stage.sample, stage.iterate, stage.round = None, stage.best, None
