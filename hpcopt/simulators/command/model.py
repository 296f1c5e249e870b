"""A model that the user's command runs: from templates, or from a deck that hpcopt writes."""

import datetime
import os
import shutil
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from hpcopt.errors import ErrorList, InputError
from hpcopt.formats.text import read_text
from hpcopt.simulators.base import Case, Model, Plan, Replacements
from hpcopt.simulators.command.inputs import for_realizations, gather, name_inside
from hpcopt.simulators.command.runner import CommandRunner, CommandSimulator
from hpcopt.simulators.command.settings import CommandSettings
from hpcopt.simulators.command.templates import MAX_TEMPLATE_BYTES, Clock
from hpcopt.simulators.deck.checks import step_edges
from hpcopt.simulators.deck.model import CO2_RATES, DeckModel
from hpcopt.simulators.deck.records import PLACEHOLDER
from hpcopt.simulators.deck.simulator import DECK_NAME
from hpcopt.simulators.quantities import canonical
from hpcopt.simulators.results.table import TIME, TableFormat
from hpcopt.units import Units

_SCRIPT_ENDINGS = (".py", ".sh", ".bash", ".csh", ".pl", ".rb", ".jl", ".r", ".m", ".js")


class _Command:
    """The command and its files, for either kind of model."""

    def __init__(
        self, settings: CommandSettings, folder: Path, realizations: Sequence[Replacements]
    ) -> None:
        self.settings, self.folder = settings, folder.absolute()
        self.templates = gather(folder, settings.templates, "templates")
        self.inputs = gather(folder, settings.files, "files") | self.templates
        written = {name_inside(settings.results or DECK_NAME)}
        if clash := written & self.inputs.keys():
            raise InputError(f"simulator.files: {clash.pop()} is written by each simulation.")
        self.replaced = for_realizations(self.inputs, realizations, settings.deck is None)
        inside = written | self.inputs.keys()
        #: By their position in the command.
        self.scripts = {
            position: self.folder / word
            for position, word in enumerate(settings.command)
            if os.path.normpath(word) not in inside and self._is_script(position, word)
        }
        sources = [path for changes in self.replaced for path in (self.inputs | changes).values()]
        self.files = tuple(dict.fromkeys([*self.scripts.values(), *sources]))

    @cached_property
    def texts(self) -> dict[str, str]:
        """The command's words and the templates, by their places."""
        paths = {(self.inputs | changes)[n] for changes in self.replaced for n in self.templates}
        found = {path.name: read_text(path, MAX_TEMPLATE_BYTES) for path in sorted(paths)}
        return found | {"simulator.command": " ".join(self.settings.command)}

    @property
    def placeholders(self) -> dict[str, str]:
        """Without the tags of XML."""
        return {
            found[1]: f"{place}:{text.count(chr(10), 0, found.start()) + 1}"
            for place, text in self.texts.items()
            for found in reversed(list(PLACEHOLDER.finditer(text)))
            if f"</{found[1]}>" not in text
        }

    def uses(self, parameter: str) -> bool:
        return parameter in self.placeholders or any("parameters" in t for t in self.texts.values())

    def _is_script(self, position: int, word: str) -> bool:
        """Whether the word names a program or a script that lies beside the study."""
        if Path(word).is_absolute() or not os.path.isfile(self.folder / word):  # noqa: PTH113
            return False
        if position == 0:
            return "/" in word or not shutil.which(word)
        return Path(word).suffix.lower() in _SCRIPT_ENDINGS

    def check_runnable(self) -> None:
        word = self.settings.command[0]
        path = self.scripts.get(0) or self.inputs.get(os.path.normpath(word)) or Path(word)
        if "{" in word or shutil.which(path if "/" in word or 0 in self.scripts else word):
            return
        if path.is_file():
            raise InputError(f"simulator.command: {path} is not executable. Use `chmod +x`.")
        raise InputError(
            f'simulator.command: found no program "{word}". Give its path, or load its module.'
        )

    def runner(self, plan: Plan, clock: Clock, units: Units) -> CommandRunner:
        """Renders everything once, so that a fault in a template shows before any simulation."""
        settings = self.settings
        runner = CommandRunner(
            words=tuple(self.scripts.get(i, word) for i, word in enumerate(settings.command)),
            inputs=self.inputs,
            templates=frozenset(self.templates),
            replaced=tuple(self.replaced),
            constants={"folder": str(self.folder)} | ({"deck": DECK_NAME} if settings.deck else {}),
            plan=plan,
            clock=clock,
            units=units,
            retry_exit_codes=settings.retry_exit_codes,
            retries=settings.retries,
            retry_wait=settings.retry_wait,
        )
        runner.rendered(_trial(plan, self.folder))
        return runner


def _trial(plan: Plan, folder: Path, moved: Collection[str] = (), realization: int = 0) -> Case:
    """A case to try the templates on, in which the `moved` wells have other controls."""
    steps = len(plan.step_days)
    controls = {w.name: np.full(steps, 2e3 if w.name in moved else 1e3) for w in plan.wells}
    types = {well.name: well.types for well in plan.wells}
    case = Case(controls, types, np.array(plan.step_days), realization, folder, plan.units)
    return replace(
        case,
        parameters=dict.fromkeys(plan.parameters, 1),
        drilling=dict.fromkeys(plan.drilled, 2.0 if "" in moved else 1.0),
        positions=dict.fromkeys(plan.moved, (1, 1)),
    )


def _check_all_is_used(runner: CommandRunner, folder: Path) -> None:
    """Refuse a well or an ensemble that changes nothing of what the command is given."""

    def given(moved: Collection[str] = (), realization: int = 0) -> object:
        case = _trial(runner.plan, folder, moved, realization)
        return runner.command(case), runner.rendered(case), runner.sources(case)

    plain, problems = given(), ErrorList()
    if unused := [well.name for well in runner.plan.wells if given({well.name}) == plain]:
        cause = f"no template uses the controls of {', '.join(unused)}."
        problems.add("simulator.templates", f"{cause} Write out `steps` or `controls` in one.")
    if runner.plan.drilled and given({""}) == plain:
        problems.add(
            "simulator.templates", "no template uses `drilling`, the days on which wells open."
        )
    if len(runner.replaced) > 1 and given(realization=1) == plain:
        cause = "all are the same to the command. Use {{ realization }} in it or in a template."
        problems.add("realizations", cause)
    problems.raise_any()


class CommandDeckModel(DeckModel):
    def __init__(
        self, settings: CommandSettings, folder: Path, realizations: Sequence[Replacements]
    ) -> None:
        super().__init__(
            folder / Path(settings.deck or "").expanduser(), realizations, settings.co2
        )
        self.command = _Command(settings, folder, realizations)
        self.files += self.command.files

    def uses_parameter(self, name: str) -> bool:
        return super().uses_parameter(name) or self.command.uses(name)

    def runner(self, plan: Plan) -> CommandRunner:
        clock = Clock(
            tuple(map(float, step_edges(self.deck, self.timeline, plan))), self.deck.start
        )
        runner = self.command.runner(plan, clock, self.deck.units)
        words = runner.command(_trial(plan, self.command.folder))
        named = any(Path(DECK_NAME).stem in word for word in words)
        if not (named or self.command.files or len(words) == 1):
            raise InputError('simulator.command: must name the deck. Add "{{ deck }}" to it.')
        return runner

    def check_runnable(self) -> None:
        self.command.check_runnable()


class CommandModel(Model):
    can_drill = True

    def __init__(
        self, settings: CommandSettings, folder: Path, realizations: Sequence[Replacements]
    ) -> None:
        self.settings = settings
        self.command = _Command(settings, folder, realizations)
        self.name = Path(settings.command[0]).name
        self.files, self.placeholders = self.command.files, self.command.placeholders
        self.co2_rates = CO2_RATES[settings.co2 or "gas"]
        self.columns: dict[str, str] = {}
        problems = ErrorList()
        if name_inside(results := settings.results or "") != os.path.normpath(results):
            problems.add(
                "simulator.results", "must lie inside the folder that the command runs in."
            )
        for name, heading in settings.columns.items():
            with problems.at("simulator.columns"):
                self.columns[TIME if name.upper() in (TIME, "DATE") else canonical(name)] = heading
        problems.raise_any()

    def first_day(self, plan_start: datetime.date | float | None) -> datetime.date | None:
        if isinstance(plan_start, datetime.date) or self.settings.start_date is None:
            return super().first_day(plan_start)
        return self.settings.start_date + datetime.timedelta(days=plan_start or 0)

    def is_placeholder(self, name: str, has_parameters: bool) -> bool:
        return has_parameters and name.isupper()

    def uses_parameter(self, name: str) -> bool:
        return self.command.uses(name)

    def _clock(self, plan: Plan) -> Clock:
        day = self.settings.start_date
        if isinstance(plan.start, datetime.date):
            day = day or plan.start
            first = float(plan.start.toordinal() - day.toordinal())
        else:
            first = plan.start or 0.0
        if first < 0:
            raise InputError("schedule.start: is before the simulator's `start_date`.")
        edges = first + np.concatenate([[0.0], np.cumsum(plan.step_days)])
        start = datetime.datetime.combine(day, datetime.time()) if day else None
        return Clock(tuple(map(float, edges)), start)

    def bind(self, plan: Plan) -> CommandSimulator:
        settings, clock = self.settings, self._clock(plan)
        runner = self.command.runner(plan, clock, settings.units or plan.units)
        _check_all_is_used(runner, self.command.folder)
        runner.filled(settings.results or "", _trial(plan, self.command.folder))
        table = TableFormat(self.columns, runner.units, settings.rates_hold == "from", clock.start)
        return CommandSimulator(runner, settings.results or "", table)

    def check_runnable(self) -> None:
        self.command.check_runnable()

    def notes(self, plan: Plan) -> list[str]:
        units = (self.settings.units or plan.units).upper()
        return [
            f"Templates are filled in {units} units; results are read from {self.settings.results}."
        ]

    def export(self, plan: Plan, case: Case, stem: str) -> list[Path]:
        paths = []
        for name, text in self.bind(plan).runner.rendered(case).items():
            paths.append(case.workdir / f"{stem}.{name.replace('/', '.')}")
            paths[-1].write_bytes(text)
        return paths


def open_model(
    settings: CommandSettings, folder: Path, realizations: Sequence[Replacements]
) -> Model:
    return (CommandDeckModel if settings.deck else CommandModel)(settings, folder, realizations)
