"""The simulations beside a run's first round: the study against the untouched deck, and a restart
against the unbroken deck. Each result is kept in a file as it arrives, and each verdict in the
store.
"""

import contextlib
import io
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from hpcopt.errors import RunError
from hpcopt.execution.jobs import Job, JobResult, Pool
from hpcopt.formats.atomic import put
from hpcopt.loop.coordinator import Coordinator, Errands
from hpcopt.loop.rows import OUTCOMES, Request
from hpcopt.optimize.problem import Role, succeeded
from hpcopt.runs.simulations import Simulations
from hpcopt.simulators.base import Output, Simulator, run_case
from hpcopt.simulators.deck.comparison import lost_by_restart
from hpcopt.simulators.deck.model import DeckModel
from hpcopt.simulators.deck.self_check import Judgement, SelfCheck
from hpcopt.simulators.deck.simulator import prepare_history

# Each one's number in the store. Those of the histories follow, by realization.
_UNTOUCHED, _RESTATED, _RESTARTED, _UNBROKEN, _FIRST_HISTORY = -1, -2, -3, -4, -10
_NAMES = {
    _UNTOUCHED: "untouched deck",
    _RESTATED: "restated deck",
    _RESTARTED: "restarted start",
    _UNBROKEN: "unbroken start",
}


def _release(program: str) -> str:
    return program.partition(" (")[0]


class Comparisons(Errands):
    def __init__(self, work: Simulations, coordinator: Coordinator) -> None:
        self._work, self._coordinator, self._study = work, coordinator, work.study
        store, batch = work.store, coordinator.state.batch
        self._stored = set(store.read("number").tolist()) if len(store) else set()
        self._x = batch.controls[0] if batch is not None and len(batch) else np.empty(0)
        self._is_first_round = coordinator.state.stages[0].iterate is None
        self._sent: dict[str, int] = {}
        self._ended = {n: done for n in _NAMES if self._is_first_round and (done := self._kept(n))}
        self._refusal: str | None = None
        self._settle()

    @cached_property
    def _check(self) -> SelfCheck:
        assert isinstance(self._study.model, DeckModel)
        return self._study.model.self_check(
            self._study.plan, self._study.definition.realizations.numbers[0]
        )

    def _request(self, number: int) -> Request:
        role = Role.COMPARISON if number in _NAMES else Role.HISTORY
        return Request(number, self._x, max(_FIRST_HISTORY - number, 0), 0, 0, role)

    def _due(self) -> Iterator[int]:
        findings = self._work.findings
        if findings.tries_restart and findings.restarts is None:
            yield from (_UNBROKEN, _RESTARTED)
            members = range(1, len(self._study.definition.realizations.numbers))
            if not self._failures(_UNBROKEN, _RESTARTED):
                yield from (n for m in members if (n := _FIRST_HISTORY - m) not in self._stored)
        if findings.checks_deck and findings.differences is None and not findings.why_not_compared:
            yield from (_UNTOUCHED, _RESTATED)

    def _job(self, number: int) -> Job:
        work, request = self._work, self._request(number)
        histories = None if number in (_UNTOUCHED, _RESTATED, _UNBROKEN) else work.folder.histories
        simulator: Simulator = self._study.simulator
        if number in (_UNTOUCHED, _RESTATED):
            simulator = self._check.untouched if number == _UNTOUCHED else self._check.restated
        return Job(
            name=f"{_NAMES.get(number, 'history')}-{-number}",
            function=run_case if number in _NAMES else prepare_history,
            arguments=(simulator, replace(work.case(request), histories=histories)),
            timeout=self._study.timeout(False),
            keep=work.folder.failure(number),
        )

    def submit(self, pool: Pool) -> None:
        if self._refusal:
            raise RunError(self._refusal)
        self._settle()
        for number in self._due() if self.are_pending else ():
            if number not in self._ended and number not in self._sent.values():
                self._sent[(job := self._job(number)).name] = number
                pool.submit(job)

    def take(self, ended: Sequence[JobResult]) -> Sequence[JobResult]:
        others = []
        for done in filter(self._is_of_the_runs_program, ended):
            if (number := self._sent.pop(done.name, None)) is None:
                others.append(done)
                continue
            self._ended[number] = done
            if number not in _NAMES:
                self._store(number)
            elif done.outcome == "returned":
                self._keep(number, done)
        self._settle()
        return others

    def _is_of_the_runs_program(self, done: JobResult) -> bool:
        if not isinstance(output := done.value, Output) or output.program is None:
            return True
        findings = self._work.findings
        if findings.program and _release(findings.program) != _release(output.program):
            self._refusal = (
                f"This run's simulations are by {findings.program}, and {output.program} gave the"
                " last, which is left out: the two give different results. Set `executable` in"
                " [simulator] to the first, and resume. Or else start a new run, without --from."
            )
            return False
        warnings = list(dict.fromkeys([*findings.warnings, *output.warnings]))[:10]
        self._work.note(program=findings.program or output.program, warnings=warnings)
        return True

    def _keep(self, number: int, done: JobResult) -> None:
        rates, packed = done.value.rates, io.BytesIO()
        np.savez(packed, names=list(rates), values=list(rates.values()), seconds=done.seconds)
        put(
            self._work.folder.comparisons / f"{_NAMES[number].replace(' ', '-')}.npz",
            packed.getvalue(),
        )

    def _kept(self, number: int) -> JobResult | None:
        path = self._work.folder.comparisons / f"{_NAMES[number].replace(' ', '-')}.npz"
        faults = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
        with contextlib.suppress(*faults), path.open("rb") as file, np.load(file) as kept:
            rates = dict(zip(kept["names"].tolist(), kept["values"], strict=True))
            return JobResult(path.stem, "returned", Output(rates), seconds=float(kept["seconds"]))
        return None

    def _store(self, number: int) -> None:
        """As a row without results, so that it counts and its time is known."""
        if number not in self._stored:
            request, done = self._request(number), self._ended[number]
            own = {"outcome": OUTCOMES[done.outcome], "duration": done.seconds}
            self._work.store.append([vars(request) | own | self._work.row_of_request(request)])
            self._stored.add(number)
            if done.outcome != "returned":
                self._work.explain(request, done)

    def _failures(self, *numbers: int) -> list[str]:
        ended = ((n, self._ended[n]) for n in numbers if n in self._ended)
        return [
            f"the simulation of the {_NAMES[n]} failed:"
            f" {' '.join(done.message.split())[:300].rstrip('.')}"
            for n, done in ended
            if done.outcome != "returned"
        ]

    def _settle(self) -> None:
        """A failure is no verdict until the start has run, as both may have one cause to mend."""
        if not self._is_first_round:
            return
        findings, members = self._work.findings, len(self._study.definition.realizations.numbers)
        has_run = bool(succeeded(self._coordinator.memory.outputs[:members]).any())
        due = set(self._due())
        if self._ended.keys() >= {_UNTOUCHED, _RESTATED} and _UNTOUCHED in due:
            self._judge_deck(has_run)
        if findings.tries_restart and self._ended.keys() >= {_RESTARTED, _UNBROKEN}:
            self._judge_restart(has_run)
        due = set(self._due())
        self.are_pending = bool(due or self._sent)
        waited_for = {*(due - self._ended.keys()), *self._sent.values()}
        self.hold_back = bool(waited_for - {_UNTOUCHED, _RESTATED})
        self._is_first_round = self.are_pending

    def _judge_deck(self, has_run: bool) -> None:
        if (failures := self._failures(_UNTOUCHED, _RESTATED)) and not has_run:
            return
        for number in (_UNTOUCHED, _RESTATED):
            self._store(number)
        if self._failures(_UNTOUCHED):
            self._work.note(why_not_compared=failures[0])
            return
        own, ours = (self._ended[number].value for number in (_UNTOUCHED, _RESTATED))
        found = Judgement(failures) if failures else self._check.judge(own.rates, ours.rates)
        self._work.note(
            differences=found.differences,
            is_compared_in_part=bool(found.caveats),
            warnings=[*found.caveats, *self._work.findings.warnings],
        )

    def _judge_restart(self, has_run: bool) -> None:
        """The way that the run will take is its start."""
        if self._failures(_UNBROKEN) and not has_run:
            return
        unbroken, restarted = (self._ended[number].value for number in (_UNBROKEN, _RESTARTED))
        why = next(iter(self._failures(_UNBROKEN, _RESTARTED)), None)
        why = why or lost_by_restart(unbroken.rates, restarted.rates, self._study.plan)
        self._work.note(restarts=why is None, why_unbroken=why)
        taken, other = (_RESTARTED, _UNBROKEN) if why is None else (_UNBROKEN, _RESTARTED)
        self._store(other)
        batch = self._coordinator.state.batch
        assert batch is not None
        if batch.role[0] == Role.IMPORTED or self._failures(taken):
            self._store(taken)
        elif not self._coordinator.memory.arrived[0]:
            self._coordinator.record([(Request.in_batch(batch, 0), self._ended[taken])])
