"""One simulation by the user's command: fill its folder, run it, read what it wrote."""

import datetime
import shutil
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.simulators import process
from hpcopt.simulators.base import Case, Output, Plan, SimulationFailure
from hpcopt.simulators.command.inputs import Inputs
from hpcopt.simulators.command.templates import Clock, case_values, render, render_file
from hpcopt.simulators.results.series import Series, step_values
from hpcopt.simulators.results.summary import read_summary
from hpcopt.simulators.results.table import TableFormat
from hpcopt.simulators.results.wanted import extra_quantities
from hpcopt.units import Units

# A larger file is linked. A smaller one is copied, so that the command cannot change the original.
_COPIED_BYTES = 2**20
_SUMMARY_ENDINGS = ("", ".SMSPEC", ".UNSMRY", ".FSMSPEC", ".FUNSMRY")


@dataclass(frozen=True)
class CommandRunner:
    words: tuple[str | Path, ...]  # of the command: templates, and the study's own scripts
    inputs: Inputs
    templates: frozenset[str]  # the inputs to render
    replaced: tuple[Inputs, ...]  # by each realization
    constants: dict[str, str]
    plan: Plan
    clock: Clock
    units: Units  # the simulator's
    retry_exit_codes: tuple[int, ...]
    retries: int
    retry_wait: float

    def values(self, case: Case) -> dict[str, Any]:
        own = {"workdir": str(case.workdir.absolute()), **self.constants}
        return case_values(self.plan, case, self.clock, self.units) | own

    def sources(self, case: Case) -> Inputs:
        listed = case.realization < len(self.replaced)
        return self.inputs | (self.replaced[case.realization] if listed else {})

    def command(self, case: Case) -> list[str]:
        values = self.values(case)
        return [
            render(w, values, "simulator.command") if isinstance(w, str) else str(w)
            for w in self.words
        ]

    def filled(self, results: str, case: Case) -> str:
        """The name of the results, which may hold what the command's words may."""
        return render(results, self.values(case), "simulator.results")

    def rendered(self, case: Case) -> dict[str, bytes]:
        values, sources = self.values(case), self.sources(case)
        return {name: render_file(sources[name], values) for name in sorted(self.templates)}

    def _fill(self, case: Case) -> None:
        rendered = self.rendered(case)
        for name, source in self.sources(case).items():
            target = case.workdir / name
            target.parent.mkdir(parents=True, exist_ok=True)
            target.unlink(missing_ok=True)
            if name not in rendered and source.stat().st_size > _COPIED_BYTES:
                target.symlink_to(source)
                continue
            target.write_bytes(rendered[name] if name in rendered else source.read_bytes())
            target.chmod(source.stat().st_mode | 0o600)

    def __call__(self, case: Case) -> process.Exit:
        given = set(case.workdir.iterdir())
        attempts = 0
        while True:
            try:
                self._fill(case)
                command = self.command(case)
            except (InputError, FileNotFoundError) as error:
                raise SimulationFailure(str(error)) from None
            end = process.run(Path(command[0]).name, command, case.workdir)
            attempts += 1
            if end.status not in self.retry_exit_codes:
                return end
            if attempts > self.retries:
                raise SimulationFailure(
                    f"{end.program} ended with status {end.status} in each of {attempts}"
                    f" attempts.{end.quote()}"
                )
            print(f"Status {end.status}: trying again in {self.retry_wait:g} s.", flush=True)
            _remove(set(case.workdir.iterdir()) - given)
            time.sleep(self.retry_wait)


def _remove(paths: set[Path]) -> None:
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


@dataclass(frozen=True)
class CommandSimulator:
    runner: CommandRunner
    results: str
    table: TableFormat

    def __call__(self, case: Case) -> Output:
        end = self.runner(case)
        end.check()
        plan = self.runner.plan
        try:
            series = self._read(case.workdir / self.runner.filled(self.results, case))
            edges = np.array(self.runner.clock.edges) + self._offset(series.start)
            return Output(
                step_values(series, edges, plan.quantities, extra_quantities(plan), plan.limits)
            )
        except (InputError, SimulationFailure) as failure:
            cause = str(failure).replace(f"{case.workdir}/", "")
            raise SimulationFailure(f"{cause}{end.quote()}") from None

    def _offset(self, start: datetime.datetime | None) -> float:
        """The days from the results' own day 0 to the one that the templates were given."""
        if start is None or self.runner.clock.start is None:
            return 0.0
        offset = (self.runner.clock.start - start) / datetime.timedelta(days=1)
        if offset + self.runner.clock.edges[0] <= -1:
            raise SimulationFailure(
                f"the results begin on {start:%Y-%m-%d}, after the controls do."
            )
        return offset if abs(offset) >= 1 else 0.0

    def _read(self, path: Path) -> Series:
        plan = self.runner.plan
        if path.suffix.upper() in _SUMMARY_ENDINGS:
            wanted = (*plan.quantities, *extra_quantities(plan))
            return read_summary(path.with_suffix(""), wanted, plan.units, self.runner.units)
        return self.table.read(path, np.array(self.runner.clock.edges), plan.units)
