"""The optimizer's loop in one process, and small problems to run it on."""

from dataclasses import dataclass, field

import numpy as np

from hpcopt.optimize import ask_tell
from hpcopt.optimize.problem import History, Problem, Role, succeeded
from hpcopt.optimize.results import stage_results
from hpcopt.optimize.settings import OptimizerSettings


class Stopped(Exception):
    """The optimizer said that the run must stop."""


@dataclass
class Run:
    """Simulates one row at a time, in order, and skips those that are no longer needed."""

    problem: Problem
    settings: OptimizerSettings
    simulate: object  # (controls, realization) -> outputs, or (outputs, streams)
    gammas: tuple = ()
    simulated: int = 0
    batches: list = field(default_factory=list)
    finely: object = None  # as `simulate`, for verifications

    def __post_init__(self):
        self.state = ask_tell.start(self.problem, self.settings, self.gammas)
        size, outputs = len(self.problem.start), len(self.problem.output_step)
        streams = np.empty((0, *(self.problem.wells.shape if self.problem.wells else ())))
        self.history = History(np.empty((0, size)), np.empty((0, outputs)), np.arange(0), streams)

    @property
    def arguments(self):
        return self.problem, self.settings, self.state, self.history

    @property
    def results(self):
        return stage_results(*self.arguments)

    def answer(self, stage=0):
        return self.history.controls[self.results[stage].best.simulations.max()]

    def open_batch(self):
        batch, old = self.state.batch, self.history
        assert batch.first == len(old.controls)
        self.batches.append(batch)
        self.history = History(
            np.vstack([old.controls, batch.controls]),
            np.vstack([old.outputs, np.full((len(batch), old.outputs.shape[1]), np.nan)]),
            np.concatenate([old.realization, batch.realization]),
            np.concatenate([old.streams, np.full((len(batch), *old.streams.shape[1:]), np.nan)]),
        )
        return batch

    def run_row(self, row):
        number = self.state.batch.first + row
        history = self.history
        verifies = self.state.batch.role[row] == Role.VERIFICATION
        simulate = self.finely if verifies else self.simulate
        found = simulate(history.controls[number], history.realization[number])
        if isinstance(found, tuple):
            found, history.streams[number] = found
        history.outputs[number] = found
        self.simulated += 1

    def round(self, backwards=False):
        batch = self.open_batch()
        arrived = np.zeros(len(batch), dtype=bool)
        for row in reversed(range(len(batch))) if backwards else range(len(batch)):
            if ask_tell.needed(*self.arguments, arrived)[row]:
                self.run_row(row)
                arrived[row] = True
        failed = arrived & ~succeeded(self.history.outputs[batch.first :])
        finished = arrived & ~failed
        if message := ask_tell.fatal_failure(
            self.problem, self.settings, self.state, failed, finished
        ):
            raise Stopped(message)
        self.state = ask_tell.tell(*self.arguments)

    def finish(self, backwards=False):
        while self.state.batch is not None:
            self.round(backwards)
        return self

    def extend(self, budget):
        self.settings = self.settings.model_copy(update={"max_simulations": budget})
        self.state = ask_tell.extend(*self.arguments)
        return self
