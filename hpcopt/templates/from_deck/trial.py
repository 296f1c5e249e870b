"""Simulations of a study that is being written: for its bounds, and to compare it with the deck."""

import contextlib
import math
import shutil
import tempfile
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from hpcopt.errors import InputError, RunError
from hpcopt.runs.here import compare, simulate_here
from hpcopt.simulators.controls import CONTROLS
from hpcopt.simulators.deck.checks import some
from hpcopt.simulators.deck.comparison import AGREEMENT, Comparison
from hpcopt.simulators.deck.files import shown
from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.deck.targets import Setting
from hpcopt.simulators.flow.model import FlowModel
from hpcopt.study.cash_flow import Rates
from hpcopt.study.load import load_study
from hpcopt.study.study import Study
from hpcopt.templates.from_deck import bounds
from hpcopt.templates.from_deck.controls import OwnControls

UNSIMULATED = "The bounds come from the deck alone, and may be out of the wells' reach"
# Moving a target that does nothing can still change the simulator's time steps, and so its results.
# So much change is accepted, with the first of these margins beyond the wells' reach that gives it.
_HARMLESS = 0.9 * AGREEMENT
_MARGINS = (0.05, 0.5)
# Up to so many cells it must hold in the `flow` program as well as in the wheel, if there is one.
_QUICK_CELLS = 5000


def _rows(own: OwnControls) -> list[tuple[str, tuple[Setting, ...]]]:
    return [*own.wells.items(), *((name, row) for (name, _), row in own.groups.items())]


def _moved(before: OwnControls, after: OwnControls) -> list[str]:
    return [
        name
        for (name, old), (_, new) in zip(_rows(before), _rows(after), strict=True)
        if [each.value for each in old] != [each.value for each in new]
    ]


def _cause(error: Exception) -> str:
    """On one line: a failure, the first of the simulator's words, and where its log is."""
    *said, last = str(error).splitlines()
    return f"{textwrap.shorten(' '.join(said), 300)} {last}".strip(" .:")


@dataclass(frozen=True)
class Trial:
    deck: Deck
    text: Callable[[OwnControls], bytes]  # of the study
    seconds: float  # that a simulation is given
    remarks: dict[str, None] = field(default_factory=dict)  # the simulator's

    def _simulated(self, own: OwnControls, program: bool = False) -> tuple[Study, Rates]:
        with tempfile.TemporaryDirectory(prefix="hpcopt-init-") as folder:
            (path := Path(folder, "study.toml")).write_bytes(self.text(own))
            study = load_study(path)
        if program and isinstance(study.model, FlowModel):
            study.model.executable = "flow"
        study.model.check_runnable()
        extremes = [
            f"{side}({row.achieved(step)})"
            for row in study.plan.wells
            for step, kind in enumerate(row.types)
            for side in ("min", "max")
            if CONTROLS[kind].is_pressure
        ]
        plan = replace(study.plan, optional=tuple(dict.fromkeys((*study.plan.optional, *extremes))))
        settings = study.simulator_settings.model_copy(update={"timeout": self.seconds})
        study = replace(study, simulator=study.model.bind(plan), simulator_settings=settings)
        (output,) = simulate_here(study, [study.case(study.definition.initial, 0)])
        if isinstance(output, str):
            raise RunError(output)
        self.remarks.update(dict.fromkeys(() if program else output.warnings))
        return study, output.rates

    def _in_program(self, own: OwnControls, study: Study) -> Rates | None:
        """What the `flow` program gives, for a study that runs in the wheel."""
        in_wheel = isinstance(study.model, FlowModel) and study.model.executable is None
        if in_wheel and shutil.which("flow") and math.prod(self.deck.cells) <= _QUICK_CELLS:
            with contextlib.suppress(RunError):
                return self._simulated(own, program=True)[1]
        return None

    def _bounded(
        self, own: OwnControls, study: Study, rates: Rates, margin: float | None
    ) -> OwnControls:
        rows = {(r.subject, r.group and CONTROLS[r.types[0]].phase): r for r in study.plan.wells}

        def bounded(name: str, phase: str | None, row: tuple[Setting, ...]) -> tuple[Setting, ...]:
            return bounds.from_a_simulation(row, rows[shown(name), phase], rates, self.deck, margin)

        return replace(
            own,
            wells={name: bounded(name, None, row) for name, row in own.wells.items()},
            groups={stream: bounded(*stream, row) for stream, row in own.groups.items()},
        )

    def _within_reach(
        self, own: OwnControls, study: Study, rates: Rates
    ) -> tuple[OwnControls, Rates, list[str]]:
        """The controls with their bounds, what they give, and what was done to them."""
        far: list[str] = []
        in_program: Rates | None = None

        def is_harmless(before: Rates, after: Rates) -> bool:
            change = Comparison.of(before, after, study.plan.step_days, self.deck.units)
            return change.largest < _HARMLESS

        for margin in _MARGINS:
            nearer = self._bounded(own, study, rates, margin)
            if not (moved := _moved(own, nearer)):
                break
            in_program, far = in_program if far else self._in_program(own, study), far or moved
            with contextlib.suppress(RunError):
                new = self._simulated(nearer)[1]
                if is_harmless(rates, new) and (
                    in_program is None or is_harmless(in_program, self._simulated(nearer, True)[1])
                ):
                    done = "a target that was far out of reach is moved to just beyond it"
                    return nearer, new, [f"{some(moved)}: {done}."]
        left = (
            "a target is far out of reach, and does nothing until it is nearer. It stays, since"
            " moving it changes the simulator's time steps and results"
        )
        return self._bounded(own, study, rates, None), rates, [f"{some(far)}: {left}."] * bool(far)

    def run(self, own: OwnControls, has_forecast: bool) -> tuple[OwnControls, list[str]]:
        """The controls with bounds from a simulation, and sentences on what it showed."""
        try:
            study, rates = self._simulated(own)
        except (InputError, RunError) as error:
            return own, [f"{UNSIMULATED}: {_cause(error)}."]
        own, rates, notes = self._within_reach(own, study, rates)
        findings = [
            "The bounds lie around what the wells achieved in a simulation.",
            *notes,
            *self.remarks,
        ]
        try:
            beside = compare(study, study.case(study.definition.initial, 0), rates)
            findings += beside.verdicts if has_forecast or beside.found.differences else []
        except (InputError, RunError) as error:
            findings.append(f"The study was not compared with the deck: {_cause(error)}.")
        return own, findings
