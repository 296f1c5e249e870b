"""The one loop: the optimizer asks, workers simulate, each result is committed, it is told."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from threadpoolctl import ThreadpoolController

from hpcopt.arrays import Matrix, Vector
from hpcopt.errors import RunError
from hpcopt.execution.jobs import Job, JobResult, Pool
from hpcopt.loop.checkpoint import checkpoint, restore
from hpcopt.loop.history import HistoryBuffer
from hpcopt.loop.rows import OUTCOMES, Request, latest_rows
from hpcopt.loop.stages import stages_from_plain
from hpcopt.optimize import ask_tell
from hpcopt.optimize.problem import Batch, History, Problem, succeeded
from hpcopt.optimize.results import stage_results
from hpcopt.store.writer import Store

_POLL_SECONDS = 0.2


class Work(Protocol):
    """What is simulated: a study's model, or the function given to `minimize`."""

    def job(self, request: Request) -> Job: ...

    def outputs(self, request: Request, done: JobResult) -> Vector:
        """The optimizer's outputs, from a job that returned."""
        ...

    def streams(self, request: Request, done: JobResult) -> Matrix:
        """Its wells' streams. Asked only if the problem has wells."""
        ...

    def stored_streams(self, store: Store) -> Matrix: ...

    def row(self, request: Request, done: JobResult) -> dict[str, Any]:
        """The work's own columns for a job that ended, well or not."""
        ...

    def stored_outputs(self, store: Store) -> Matrix:
        """The outputs in every row of the store."""
        ...

    def explain(self, request: Request, done: JobResult) -> str:
        """A failure in the simulator's own words, and where to read more."""
        ...


class Errands:
    """Jobs beside the first round, which the optimizer does not ask for. By default, none."""

    #: Whether the round must wait for them before it begins, and before it ends.
    hold_back = are_pending = False

    def submit(self, pool: Pool) -> None:
        """Those that are due. It is called often, and may raise to stop the run."""

    def take(self, ended: Sequence[JobResult]) -> Sequence[JobResult]:
        """Keep its own, and return those for the coordinator."""
        return ended


class Coordinator:
    """Goes on from `saved`, a checkpoint, and from the rows of `store` (None: nothing is kept)."""

    def __init__(
        self, problem: Problem, work: Work, saved: dict[str, Any], store: Store | None
    ) -> None:
        self.problem, self.work, self.store = problem, work, store
        self.settings, self.state = restore(saved)
        self.memory = HistoryBuffer(problem)
        self.errands = Errands()
        self.rows = len(store or ())
        self._threads = ThreadpoolController()
        self._in_flight: dict[str, Request] = {}
        self._failures: dict[int, str] = {}  # of this round, by simulation number
        self._jobs: dict[int, str] = {}  # that have been submitted, by simulation number
        #: The days of the finer steps that earlier checks took, if verification was turned off.
        self._verified_in = saved.get("verified_in")
        self._budget = self.settings.max_simulations
        # What a repair found lost. The optimizer must not look at the history until it is back.
        self._lost = [Request.of(row) for row in saved.get("lost", ())]
        self.memory.reserve(self.state.asked)
        if store:
            self._load(store)
        for batch in self.state.batches:
            self.memory.ask(batch)
        if self._lost:
            self.stages = stages_from_plain(saved["stages"])
        else:
            self.stages = stage_results(problem, self.settings, self.state, self.memory.view())

    def _load(self, store: Store) -> None:
        if not (latest := latest_rows(store)):
            return
        numbers, rows = list(latest), list(latest.values())
        memory = self.memory
        memory.reserve(max(numbers) + 1)
        memory.controls[numbers] = store.read("x")[rows]
        memory.outputs[numbers] = self.work.stored_outputs(store)[rows]
        if self.problem.wells is not None:
            memory.streams[numbers] = self.work.stored_streams(store)[rows]
        memory.realization[numbers] = store.read("member")[rows]
        memory.role[numbers] = store.read("role")[rows]
        memory.arrived[numbers] = True
        memory.count = self.state.asked  # after a repair the store may be ahead of the state

    @contextmanager
    def _advancing(self) -> Iterator[History]:
        """Commit the state that the block moves to. One BLAS thread keeps its rounding the same."""
        with self._threads.limit(limits=1):
            yield self.memory.view()
            if self.state.batch is not None:
                self.memory.ask(self.state.batch)
            self.stages = stage_results(self.problem, self.settings, self.state, self.memory.view())
        if self.store is not None:
            saved = checkpoint(self.settings, self.state, self.stages)
            saved |= {"asked": self.memory.count, "verified_in": self._verified_in}
            self.store.save_state(saved | {"findings": self.store.state.get("findings", {})})

    @property
    def outstanding(self) -> int:
        """The simulations of this round that have not ended. The stages have been charged them."""
        return sum(
            int((~self.memory.arrived[b.rows] & (b.due_in >= 0)).sum()) for b in self.state.batches
        )

    @property
    def finished(self) -> bool:
        return self.state.batch is None and not self._lost

    def set_budget(self, max_simulations: int) -> None:
        self._budget = max_simulations
        if max_simulations != self.settings.max_simulations and not self._lost:
            self.settings = self.settings.model_copy(update={"max_simulations": max_simulations})
            with self._advancing() as history:
                self.state = ask_tell.extend(self.problem, self.settings, self.state, history)

    def stop_verifying(self) -> None:
        """From now on. The checks that have finished keep their verdicts."""
        if days := self.settings.verify_step_days:
            self._verified_in = days
            self.settings = self.settings.model_copy(update={"verify_step_days": 0.0})
            if not self._lost:
                with self._advancing():
                    pass

    def run(self, pool: Pool, watch: Callable[[], None] = lambda: None) -> None:
        """Optimize to the end. `watch` is called often, between commits, and may raise to stop."""
        if self._lost:
            self._make_up(pool, watch)
        while (batch := self.state.batch) is not None:
            self._simulate(batch, pool, watch)
            with self._advancing() as history:
                self.state = ask_tell.tell(self.problem, self.settings, self.state, history)
        watch()

    def _make_up(self, pool: Pool, watch: Callable[[], None]) -> None:
        """Simulate again what was lost."""
        memory = self.memory
        for request in self._lost:
            n = request.number
            if not (succeeded(memory.outputs[[n]])[0] and (memory.controls[n] == request.x).all()):
                memory.controls[n], memory.realization[n] = request.x, request.member
                self._submit(request, pool)
        while self._in_flight:
            self.commit(pool.collect(_POLL_SECONDS))
            self.errands.submit(pool)
            for number, cause in self._failures.items():
                raise RunError(f"Simulation {number} was lost to damage, and now fails: {cause}")
            watch()
        with self._advancing():
            self._lost = []
        self.set_budget(self._budget)

    def _fatal_failure(self, rows: slice) -> str | None:
        failed = self.memory.failed(rows)
        if not failed.any():
            return None
        finished = self.memory.arrived[rows] & ~failed
        earlier = self.memory.failed_before(rows.start)
        return ask_tell.fatal_failure(
            self.problem, self.settings, self.state, failed, finished, earlier
        )

    def _wanted(self) -> dict[int, tuple[Batch, int]]:
        """The rows that have not ended and can still matter, by number, the most urgent first."""
        found, history = [], self.memory.view()
        for batch in self.state.batches:
            arrived = self.memory.arrived[batch.rows]
            wanted = ~arrived & (batch.due_in >= 0)
            if batch is self.state.batch:
                wanted &= ask_tell.needed(self.problem, self.settings, self.state, history, arrived)
            found += [(batch, i) for i in np.flatnonzero(wanted).tolist()]
        found.sort(key=lambda row: row[0].due_in[row[1]])
        return {batch.first + i: (batch, i) for batch, i in found}

    def _simulate(self, batch: Batch, pool: Pool, watch: Callable[[], None]) -> None:
        """Until every row that is due has ended. The others go on beside the next rounds."""
        rows = self.memory.ask(batch)
        self._failures.clear()
        if self._fatal_failure(rows):  # the run stopped on these; their cause may be mended
            self.memory.arrived[rows] &= ~self.memory.failed(rows)
        watch()
        while True:
            wanted = self._wanted()
            for number in self._jobs.keys() - wanted.keys():
                if (name := self._jobs.pop(number)) in self._in_flight:
                    pool.cancel(name)
            for number, (own, i) in wanted.items():
                if number not in self._jobs and not self.errands.hold_back:
                    self._jobs[number] = self._submit(
                        Request.in_batch(own, i), pool, own.due_in[i] > 0
                    )
            self.errands.submit(pool)
            if (
                all(own.due_in[i] > 0 for own, i in wanted.values())
                and not self.errands.are_pending
            ):
                return
            self.commit(pool.collect(_POLL_SECONDS))
            if message := self._fatal_failure(rows):
                causes = (why for n, why in sorted(self._failures.items()) if n >= batch.first)
                cause = next(causes, "they failed before the last interruption.")
                raise RunError(f"{message[0].upper()}{message[1:].rstrip('.')}: {cause}")
            watch()

    def _submit(self, request: Request, pool: Pool, can_wait: bool = False) -> str:
        job = replace(self.work.job(request), can_wait=bool(can_wait))
        self._in_flight[job.name] = request
        pool.submit(job)
        return job.name

    def commit(self, ended: Sequence[JobResult]) -> None:
        """Store the jobs that have ended, in one commit."""
        ended = self.errands.take(ended)
        self.record([(self._in_flight.pop(d.name), d) for d in ended if d.name in self._in_flight])

    def record(self, ended: Sequence[tuple[Request, JobResult]]) -> None:
        if ended and self.store is not None:
            self.store.append([self._row(request, done) for request, done in ended])
        self.rows += len(ended)
        for request, done in ended:
            self.memory.arrived[request.number] = True
            if done.outcome == "returned":
                self.memory.outputs[request.number] = self.work.outputs(request, done)
                if self.problem.wells is not None:
                    self.memory.streams[request.number] = self.work.streams(request, done)
            else:
                self._failures[request.number] = self.work.explain(request, done)

    def _row(self, request: Request, done: JobResult) -> dict[str, Any]:
        own = {"outcome": OUTCOMES[done.outcome], "duration": done.seconds}
        return vars(request) | own | self.work.row(request, done)
