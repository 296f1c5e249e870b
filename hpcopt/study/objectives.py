"""`[objectives]`: the study's own sums and functions, and the order of them all."""

import graphlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hpcopt.errors import ErrorList, InputError, suggestion
from hpcopt.simulators import quantities
from hpcopt.simulators.base import Model
from hpcopt.simulators.controls import CONTROLS
from hpcopt.study.constraints import summary_names
from hpcopt.study.context import Context
from hpcopt.study.definition import BUILT_IN, Function, Well
from hpcopt.study.functions import UserFunction
from hpcopt.study.settings import Objectives
from hpcopt.units import VOLUME_OF

# Tables and data sets have columns of these names beside the objectives'.
_RESERVED = frozenset({
    "number", "stage", "iteration", "role", "realization", "outcome", "duration", "seconds",
    "simulation", "simulations", "controls", "well", "step", "objective", "gamma", "feasible",
    "weight", "reason", "initial", "group", *CONTROLS,
})  # fmt: skip


@dataclass(frozen=True)
class Resolved:
    order: tuple[str, ...]
    sums: dict[str, dict[str, float]]
    functions: dict[str, Function]
    callables: dict[str, UserFunction]


def _own_names(table: Objectives, problems: ErrorList) -> dict[str, str]:
    """Every objective, by its name in lower case."""
    known = {name: name for name in BUILT_IN}
    for key, names in (("functions", table.functions), ("sums", table.sums)):
        for name in names:
            place = f"objectives.{key}.{name}"
            if not re.fullmatch(r"[A-Za-z][\w-]{0,39}", name, re.ASCII):
                problems.add(place, "a name is a letter, then up to 39 letters, digits, _ or -.")
            elif name.lower() in {*known, *_RESERVED} or name in quantities.KEYWORDS:
                problems.add(place, "that name is taken. Choose another.")
            known.setdefault(name.lower(), name)
    return known


def _last_value(name: str) -> str:
    """The series whose last step has a quantity's last value."""
    flows = quantities.dimension(name) in VOLUME_OF or quantities.is_cumulative(name)
    is_ratio = quantities.split_name(name)[0][1:] in quantities.RATIOS
    return name if flows or is_ratio or quantities.split_extreme(name)[0] else f"end({name})"


def _terms(
    weights: Mapping[str, float], known: dict[str, str], model: Model | None, wells: Sequence[Well]
) -> dict[str, float]:
    terms: dict[str, float] = {}
    for key, weight in weights.items():
        if key.strip().lower() in known:
            names = [known[key.strip().lower()]]
        elif key.islower() and (hint := suggestion(key, known.values())):
            raise InputError(f'no objective "{key}".{hint}')
        else:
            names = [_last_value(name) for name in summary_names(key, model, wells)]
        terms |= {name: terms.get(name, 0.0) + weight for name in names}
    if not any(terms.values()):
        raise InputError("has no term with a weight.")
    return terms


def _in_dependency_order(sums: dict[str, dict[str, float]]) -> dict[str, dict[str, float]]:
    try:
        order = list(graphlib.TopologicalSorter(sums).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"{' > '.join(error.args[1])}: a sum cannot be a part of itself."
        ) from None
    return {name: sums[name] for name in order if name in sums}


def _listed(wells: Sequence[Well]) -> list[str]:
    """The keys that a function finds if it goes through the rates."""
    endings = (
        (well, ending)
        for well in wells
        for kind in map(CONTROLS.__getitem__, well.types if well.plan.is_well else ())
        for ending in ([f"{kind.phase[0]}IR"] if kind.phase else ["OPR", "WPR", "GPR"])
    )
    by_well = dict.fromkeys(well.plan.summary_name(ending) for well, ending in endings)
    return ["FOPR", "FWPR", "FGPR", "FWIR", "FGIR", *by_well]


def _order(table: Objectives, known: dict[str, str], problems: ErrorList) -> tuple[str, ...]:
    order = tuple(known.get(name.strip().lower(), name) for name in table.order)
    for name in (name for name in order if name not in known.values()):
        hint = suggestion(name, known.values()) or f" They are {', '.join(known.values())}."
        problems.add("objectives.order", f'no objective "{name}".{hint}')
    for key, values in (("order", order), ("gamma", table.gamma)):
        if len(set(values)) < len(values):
            problems.add(f"objectives.{key}", "has the same entry twice.")
    if table.points and "gamma" in table.model_fields_set:
        problems.add("objectives.points", "takes the place of gamma. Remove one of them.")
    if table.points and len(order) != 2:
        problems.add("objectives.points", f"needs two objectives in the order, not {len(order)}.")
    return order


def resolve_objectives(
    table: Objectives,
    model: Model | None,
    wells: Sequence[Well],
    context: Context,
    tried: Mapping[str, Function] | None,
) -> Resolved:
    """Each function is run once, to learn what it reads, unless a run has `tried` them already."""

    def name_of(key: str) -> str:
        name, *others = summary_names(key, model, wells)
        if others:
            raise InputError(f'"{key}" stands for several wells. Name one.')
        return name

    problems = ErrorList()
    known = _own_names(table, problems)
    order, sums, functions, callables = _order(table, known, problems), {}, {}, {}
    for name, source in table.functions.items():
        with problems.at(f"objectives.functions.{name}"):
            callables[name] = UserFunction(source, context.folder, context.step_days)
            if tried is None:
                reads = callables[name].reads(name_of, _listed(wells))
            else:
                reads = tried[name].reads if name in tried else {}
            functions[name] = Function(source=source, reads=reads)
    for name, weights in table.sums.items():
        with problems.at(f"objectives.sums.{name}"):
            sums[name] = _terms(weights, known, model, wells)
    with problems.at("objectives.sums"):
        sums = _in_dependency_order(sums)
    problems.raise_any()
    return Resolved(order, sums, functions, callables)
