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
from hpcopt.study.definition import BUILT_IN, Function, Parameter, Well
from hpcopt.study.function_reads import find_reads
from hpcopt.study.functions import UserFunction
from hpcopt.study.outputs import parameter_series
from hpcopt.study.settings import Objectives
from hpcopt.units import VOLUME_OF

# Tables and data sets have columns of these names beside the objectives'.
_RESERVED = frozenset({
    "number", "stage", "iteration", "role", "realization", "outcome", "duration", "seconds",
    "simulation", "simulations", "controls", "well", "step", "objective", "gamma", "feasible",
    "weight", "reason", "initial", "group", "region", "cell", "iterations", "simulated",
    "dominated", "max_violation", "best_feasible", "missing_realizations", "control_type",
    "step_days", "end_day", "break_even_oil_price", "co2_tonnes_per_oil", *CONTROLS,
    *(f"co2_{what}_tonnes" for what in ("injected", "stored", "bought", "recycled")),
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


def _is_quantity(name: str) -> bool:
    return quantities.split_name(name)[0] in quantities.KEYWORDS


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
        if key.strip().lower() in known and key not in quantities.KEYWORDS:
            names = [known[key.strip().lower()]]
        elif _is_quantity(key) or key.isupper() or ":" in key:
            names = [_last_value(name) for name in summary_names(key, model, wells)]
        else:
            hint = suggestion(key, known.values()) or f" Objectives: {', '.join(known.values())}."
            raise InputError(f'"{key}" is neither an objective nor a summary name.{hint}')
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


def _listed(model: Model | None, wells: Sequence[Well]) -> list[str]:
    """The keys that a function meets if it loops over the rates."""
    roles = dict(model.wells or {}) if model else {}
    for well in wells if not roles else ():
        roles |= {well.plan.subject: CONTROLS[well.types[0]].role} if well.plan.is_well else {}
    endings = {"producer": ("OPR", "WPR", "LPR", "GPR"), "injector": ("WIR", "GIR")}
    either = (*endings["producer"], *endings["injector"])
    by_well = [
        f"W{ending}:{name}"
        for name, role in roles.items()
        for ending in (*(endings[role] if role else either), "BHP")
    ]
    return [*(f"F{ending}" for ending in either), "FPR", *by_well]


def _order(table: Objectives, known: dict[str, str], problems: ErrorList) -> tuple[str, ...]:
    order = tuple(known.get(name.strip().lower(), name) for name in table.order)
    for name in (name for name in order if name not in known.values()):
        hint = suggestion(name, known.values()) or f" They are {', '.join(known.values())}."
        if _is_quantity(name):
            hint = f' For its last value, write sums = {{last = {{"{name}" = 1}}}}.'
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
    parameters: Sequence[Parameter],
) -> Resolved:
    """Each function is run once, to learn what it reads, unless a run has `tried` them already."""

    def name_of(key: str) -> str:
        if key in (each.name for each in parameters):
            return parameter_series(key)
        name, *others = summary_names(key, model, wells)
        if others:
            raise InputError(f'"{key}" stands for several wells. Name one.')
        return name

    problems = ErrorList()
    known = _own_names(table, problems)
    order, sums, functions, callables = _order(table, known, problems), {}, {}, {}
    for name, source in table.functions.items():
        with problems.at(f"objectives.functions.{name}"):
            callables[name] = UserFunction(source, context.folder, context.step_days, parameters)
            if tried is None:
                reads = find_reads(callables[name], name_of, _listed(model, wells))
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
