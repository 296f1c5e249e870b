"""A compositional model as the coordinator knows it, and the simulator that it makes."""

import posixpath
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcopt.errors import ErrorList, InputError, suggestion
from hpcopt.formats.text import missing_file
from hpcopt.simulators.base import Case, Model, Output, Plan, Replacements
from hpcopt.simulators.controls import CONTROLS
from hpcopt.simulators.darts import output, process
from hpcopt.simulators.darts.description import Description, read_description
from hpcopt.simulators.darts.grid import Grid
from hpcopt.simulators.darts.reservoir import Control, SimulationInput
from hpcopt.simulators.darts.resolve import TYPES, resolve
from hpcopt.simulators.darts.settings import DartsSettings
from hpcopt.units import Dimension


def _data_files(model: Description, folder: Path, replacements: Replacements) -> dict[str, Path]:
    """Where each data file is. A replacement may name one by its path, or by its last part."""
    problems, files = ErrorList(), {name: folder / name for name in model.data_files}
    for key, path in replacements.items():
        named = [name for name in files if posixpath.normpath(name) == posixpath.normpath(key)]
        named = named or [name for name in files if Path(name).name == key]
        if len({posixpath.normpath(name) for name in named}) != 1:
            hint = suggestion(key, files) or f" They are: {', '.join(files) or 'none'}."
            problems.add(str(path), f'"{key}" does not name one of the data files.{hint}')
        files |= dict.fromkeys(named, path)
    problems.raise_any()
    return files


@dataclass(frozen=True)
class DartsSimulator:
    model: Description
    folder: Path
    cache: Path
    plan: Plan

    def request(self, case: Case) -> tuple[Grid, SimulationInput]:
        grid, reservoir, own = resolve(self.model, _data_files(self.model, self.folder, case.files))
        units, planned = self.plan.units, {well.name: well for well in self.plan.wells}

        def control(name: str, default: Control, step: int) -> Control:
            if name not in planned:
                return default
            kind, limit = planned[name].types[step], planned[name].bhp_limits[step]
            target = case.controls[name][step] * CONTROLS[kind].dimension.factor(units, "metric")
            bar = Dimension.PRESSURE.factor(units, "metric")
            return Control(kind, float(target), default.bhp_limit if limit is None else limit * bar)

        wells = list(zip(self.model.wells, own, strict=True))
        controls = tuple(
            tuple(control(well.name, default, step) for well, default in wells)
            for step in range(len(self.plan.step_days))
        )
        return grid, SimulationInput(reservoir, self.plan.step_days, controls, self.cache)

    def __call__(self, case: Case) -> Output:
        grid, request = self.request(case)
        history, wells = process.run(request, case.workdir), self.model.wells
        view = output.top_view(history, grid, wells, self.plan.units) if case.want_map else None
        return Output(output.summary(history, wells, self.plan), view)


class DartsModel(Model):
    co2_rates = ("FNIR", "FNPR")
    co2_in_gas = False
    has_maps = True

    def __init__(self, path: Path, cache: Path, realizations: Sequence[Replacements]) -> None:
        self.name, self._folder, self._cache = path.name, path.parent, cache
        self._model = read_description(path)
        self.wells = {well.name: well.role for well in self._model.wells}
        problems, used = ErrorList(), [path]
        for replacements in {tuple(each.items()): each for each in realizations or [{}]}.values():
            with problems.at(self.name):
                files = _data_files(self._model, self._folder, replacements)
                self._cells = len(resolve(self._model, files)[1].mesh.depth)
                used += files.values()
        problems.raise_any()
        self.files = tuple(dict.fromkeys(used))

    def bind(self, plan: Plan) -> DartsSimulator:
        problems, roles = ErrorList(), {well.name: well.role for well in self._model.wells}
        if plan.start and isinstance(plan.start, float):
            problems.add(
                "schedule.start", f"{self.name} has no history for the controls to follow."
            )
        for well in plan.wells:
            if well.name not in roles:
                hint = suggestion(well.name, roles)
                problems.add("controls", f'no well "{well.name}" in {self.name}.{hint}')
            elif wrong := [kind for kind in well.types if kind not in TYPES]:
                problems.add(
                    "controls", f"a compositional model takes {', '.join(TYPES)}; not {wrong[0]}."
                )
            elif wrong := [kind for kind in well.types if CONTROLS[kind].role != roles[well.name]]:
                cause = f"{wrong[0]} is not for {well.name}, whose role is {roles[well.name]}."
                problems.add("controls", cause)
        for name in output.unavailable(plan.quantities, list(roles)):
            problems.add(
                "constraints",
                f"a compositional model does not give {name}. It gives surface rates, totals and"
                " ratios for the field and its wells, WBHP and FPR.",
            )
        problems.raise_any()
        return DartsSimulator(self._model, self._folder, self._cache, plan)

    def check_runnable(self) -> None:
        process.darts_folder()

    def notes(self, plan: Plan) -> list[str]:
        planned = {well.name for well in plan.wells}
        shut = [w.name for w in self._model.wells if w.name not in planned and w.control is None]
        notes = [
            f"{self.name} has {self._cells:,} active cells, and"
            f" {len(self._model.fluid.components)} components beside water.",
            f"Operator tables are kept in {self._cache}. The first simulations fill them, and take"
            " longer.",
        ]
        if shut:
            notes.append(
                f"Shut, as neither the study nor {self.name} controls them: {', '.join(shut)}."
            )
        return notes


def open_model(
    settings: DartsSettings, folder: Path, realizations: Sequence[Replacements]
) -> Model:
    path = (folder / settings.model).absolute()
    if not path.exists():
        raise InputError(f"simulator.model: {missing_file(path)}")
    return DartsModel(path, (folder / settings.cache).absolute(), realizations)
