"""`hpcopt check`: all that can be known without simulating, and the plan."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcopt.errors import InputError, writing
from hpcopt.execution.batch.resources import describe
from hpcopt.execution.jobs import Job
from hpcopt.execution.lease.submit import test_request
from hpcopt.execution.supervisor.runners import run_alone
from hpcopt.formats.display import count, plain
from hpcopt.loop.stages import stages_from_plain
from hpcopt.runs import outlook
from hpcopt.runs.create import for_new_run, is_no_finer, opening_checkpoint
from hpcopt.runs.findings import history_line
from hpcopt.runs.here import check_empty
from hpcopt.runs.view import stage_label
from hpcopt.simulators import quantities
from hpcopt.simulators.base import DeadControls
from hpcopt.study.cash_flow import CashFlow, step_end_loss
from hpcopt.study.definition import Definition
from hpcopt.study.realizations import uneven_files
from hpcopt.study.study import Study

_NOTED_LOSS = 0.03


def _span(values: tuple[float, ...] | list[float]) -> str:
    return " to ".join(dict.fromkeys(map(plain, (min(values), max(values)))))


def _controls(definition: Definition, dead: list[DeadControls]) -> Iterator[str]:
    free = int(definition.free.sum())
    fixed = f", {definition.free.size - free:,} fixed" if free < definition.free.size else ""
    values = free if definition.blocks is None else len(set(definition.blocks))
    held = f" (held over {free:,} steps of the wells)" * bool(values < free)
    idle = sum(len(each.steps) for each in dead)
    yield f"Controls:    {values:,} to optimize{held}{fixed}" + f"; {idle:,} can do nothing" * bool(
        idle
    )
    cells = [(w, t, kind) for w, x in enumerate(definition.wells) for t, kind in enumerate(x.types)]
    for kind in dict.fromkeys(kind for _, _, kind in cells):
        own = [(w, t) for w, t, each in cells if each == kind]
        bounds = [side[cell] for cell in own for side in (definition.low, definition.high)]
        rows = {definition.wells[w].plan for w, _ in own}
        what = (
            "set" if kind == "gas_share" else "well" if all(r.is_well for r in rows) else "target"
        )
        unit = definition.control_unit(*own[0])
        yield f"  {count(len(rows), what)} on {kind}, {_span(bounds)} {unit}".rstrip()


def _decisions(study: Study) -> Iterator[str]:
    if (decisions := study.definition.decisions) is None:
        return
    first = study.layout.choices(study.layout.start)
    if drilling := decisions.drilling:
        most = f", at most {drilling.most} drilled" * (drilling.most < len(drilling.wells))
        yield (
            f"Drilling:    {count(len(drilling.wells), 'well')},"
            f" {len(drilling.optional)} optional{most},"
            f" on {count(drilling.rigs, 'rig')}, {_span(drilling.days)} days each"
        )
    for place, position in enumerate(decisions.positions):
        head, own = first.positions[position.well], decisions.heads[position.well]
        moved = f", since the deck's {own} is not among them" * (head != own)
        title = "" if place else "Positions:"
        yield (
            f"{title:<13}{position.well} on one of"
            f" {count(len(position.sites), 'site')}, from {head}{moved}"
        )
    for place, each in enumerate(decisions.parameters):
        values = ", ".join(map(str, each.choices)) or _span((each.low, each.high))
        title = "" if place else "Parameters:"
        yield f"{title:<13}{each.name}: {values}, from {first.parameters[each.name]}"


def _constraints(definition: Definition) -> Iterator[str]:
    simulated = sum(len(limit.steps) for limit in definition.limits)
    linear = f", and {len(definition.linear):,} linear" if definition.linear else ""
    yield f"Constraints: {simulated:,}{linear}"
    lines: Counter[str] = Counter()
    for limit in definition.limits:
        keyword, owner = quantities.split_name(limit.quantity)
        many = sum(other.quantity.startswith(f"{keyword}:") for other in definition.limits) > 5
        factor, unit = definition.shown_unit(limit.quantity)
        name = keyword if owner and many else limit.quantity
        sign = "<=" if limit.side == "max" else ">="
        where = f"{'peak' if limit.peak else 'average'} of {count(len(limit.steps), 'step')}"
        span = _span([factor * value for value in limit.values])
        lines[f"  {name} {sign} {span} {unit}".rstrip() + f", the {where}"] += 1
    yield from (line + (f" ({n} wells)" if n > 1 else "") for line, n in lines.items())


def _objectives(definition: Definition) -> Iterator[str]:
    for name, terms in definition.sums.items():
        yield f"  {name} = {' + '.join(f'{weight:g} x {term}' for term, weight in terms.items())}"
    for name, function in definition.functions.items():
        reads = list(dict.fromkeys(function.reads.values()))
        more = f" and {len(reads) - 6} more" * (len(reads) > 6)
        yield f"  {name} = {function.source}, of {', '.join(reads[:6])}{more}"


def _plan(study: Study, opening: dict[str, Any] | None, rounds: list[str]) -> Iterator[str]:
    definition = study.definition
    yield f"Study:       {study.name}, in {definition.units} units"
    yield f"Simulator:   {study.simulator_settings.kind}, {study.model.name}"
    calendar, start = definition.calendar, definition.start_day and f"day {definition.start_day:g}"
    if calendar.has_dates:
        start = f"{calendar.day(0)} to {calendar.day(calendar.edges[-1])}"
    yield (
        f"Schedule:    {count(len(definition.step_days), 'step')} of {_span(definition.step_days)} "
        f"days, {sum(definition.step_days):,.6g} in all{f', from {start}' if start else ''}"
    )
    if definition.monitored:
        yield f"  the last {count(definition.monitored, 'step')} for monitoring, with wells shut"
    if history := history_line(study):
        yield f"History:     {history}"
    yield from _controls(definition, study.dead_controls)
    yield from _decisions(study)
    yield from _constraints(definition)
    if len(study.replacements) > 1:
        ensemble = definition.realizations
        yield (
            f"Ensemble:    {count(len(ensemble.numbers), 'realization')}, of which "
            f"{ensemble.min_success} must succeed; {len(study.holdout)} held out"
        )
    if opening is not None:
        labels = [stage_label(stage, definition) for stage in stages_from_plain(opening["stages"])]
        yield from _objectives(definition)
        method, budget = (opening["settings"][key] for key in ("method", "max_simulations"))
        yield f"Stages:      {'; '.join(labels)}"
        yield f"Method:      {method}, at most {budget:,} simulations a stage"
        days = opening["settings"]["verify_step_days"]
        verified = f"verified in time steps of {days:.3g} days" if days else "not verified"
        yield f"Answers:     {verified}"
        if opening["findings"]["checks_deck"]:
            yield "  two simulations check that what hpcopt writes does what the deck does"
        yield from rounds
    else:
        yield "Stages:      none, as every control is fixed; `hpcopt evaluate` still works"
    yield f"Cluster:     {describe(study.cluster)}"


def _notes(study: Study) -> Iterator[str]:
    """What is likely to matter comes first."""
    yield from dict.fromkeys([*_warnings(study), *study.model.notes(study.plan)])


def _warnings(study: Study) -> Iterator[str]:
    definition, model = study.definition, study.model
    yield from study.warnings
    if is_no_finer(study):
        yield (
            f"No time step is longer than {model.longest_time_step(study.plan):.3g} days as it is,"
            " so verify_step_days would check nothing. Lower it, or remove it."
        )
    if study.realization_names:
        yield from uneven_files(study.replacements, study.realization_names, model.files)
    named = [*(limit.quantity for limit in definition.limits), *definition.prices.others]
    for name in filter(model.lacks, dict.fromkeys(named)):
        yield f"{name} is always 0, as {model.name} does not have that phase."
    yield from _economic_notes(study)


def _economic_notes(study: Study) -> Iterator[str]:
    definition, prices = study.definition, study.definition.prices
    weights = CashFlow(prices, definition.step_days).weights()["npv"]
    earns = any(each[0].max() > 0 for name, each in weights.items() if not study.model.lacks(name))
    if definition.order[0] == "npv" and not earns:
        yield (
            "NPV has only costs, so its best schedule does as little as the limits allow. Give a"
            ' price, or add the credit: order = ["value"] and'
            " sums = {value = {npv = 1, npctc_stored = 1}} in [objectives]."
        )
    elif study.model.has_oil and study.model.wells is not None and not prices.sells_oil:
        yield f"{study.model.name} has oil, but there is no oil_price."
    injects = (
        any(r.types[0].startswith("gas_injection") for r in definition.wells)
        and not prices.co2_rates
    )
    if injects and max(prices.gas_price) > max(prices.gas_injection_cost, default=0.0):
        yield (
            "Gas that is injected again is counted as sold. Add its price to gas_injection_cost,"
            " which is below gas_price."
        )
    controlled = definition.step_days[: len(definition.step_days) - definition.monitored]
    if not prices.daily and (loss := step_end_loss(prices, controlled)) > _NOTED_LOSS:
        yield (
            f"Discounting from each step's end takes {loss:.1%} off a steady cash flow, so NPV"
            ' depends on how the steps are cut. Set discounting = "daily" in [economics].'
        )


def _write(study: Study, folder: Path) -> str:
    """The first realization's files at the initial controls, as a run would simulate them."""
    check_empty(folder, "--write")
    case = study.case(study.definition.initial, study.definition.realizations.numbers[0])
    with writing(folder, resumable=False):
        written = study.model.export(study.plan, replace(case, workdir=folder), "INITIAL")
    if not written:
        raise InputError(f"--write: {study.model.name} is given no files of hpcopt's.")
    return f"Wrote {', '.join(path.name for path in written)} in {folder}."


def check_study(study: Study, write: Path | None = None) -> list[str]:
    """The plan, a line each, or an InputError."""
    study.model.check_runnable()
    if study.model.load_test is not None:
        job = Job("check-0", study.model.load_test, (), study.simulator_settings.timeout)
        (done,) = run_alone([job])
        if done.outcome != "returned":
            raise InputError(f"{study.model.name}: cannot be loaded: {done.message}")
    opening, rounds, notes = None, list[str](), list[str]()
    new = for_new_run(study)
    if study.definition.free.any() or study.definition.decisions:
        opening = opening_checkpoint(new)
        ahead = outlook.of_checkpoint(new, opening)
        if capped := new.definition.capped:
            rounds.append(f"  Flow's group control keeps {' and '.join(capped)} under the limits")
        rounds += outlook.plan_lines(new, opening, ahead)
        notes += outlook.notes(new, opening, ahead)
    lines = list(_plan(study, opening, rounds))
    lines += [f"SLURM:       {line}" for line in test_request(study.cluster)]
    lines += [f"Note: {note}" for note in (*notes, *_notes(study))]
    return [*lines, _write(new, write)] if write else lines
