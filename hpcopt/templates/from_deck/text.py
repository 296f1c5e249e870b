"""The text of a study of the user's own deck."""

import datetime
import json
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from hpcopt.simulators.controls import CONTROLS
from hpcopt.simulators.deck.checks import some
from hpcopt.simulators.deck.files import shown
from hpcopt.simulators.deck.reader import CO2_DENSITY, Deck
from hpcopt.simulators.deck.schedule import Timeline
from hpcopt.simulators.deck.targets import Setting
from hpcopt.templates.from_deck.bounds import from_the_deck
from hpcopt.templates.from_deck.controls import OwnControls
from hpcopt.units import Dimension

_WIDTH = 100

_STUDY = """\
# A study of {name}. The deck is read where it lies, and is never changed.
#
#   hpcopt check study.toml       validates this file and prints the plan
#   hpcopt evaluate study.toml    simulates the initial controls once
#   hpcopt run study.toml         optimizes
#
# The bounds and prices are first guesses: put in your own. A bare number is in the units below
# ({labels}), and a string carries its own unit.

units = "{units}"

[simulator]
kind = "flow"
deck = {path}
{co2}
# options = ["--tolerance-mb=1e-7"]
# ranks = 4                   # MPI ranks for each simulation

[schedule]
{schedule}

{controls}
{constraints}

[economics]
{economics}
discount_rate = 0.1           # a year
discounting = "daily"         # cash counts from when it flows, however the steps are cut

[objectives]
{objectives}

[optimizer]
seed = 1
max_simulations = 300         # for each stage
perturbations = "auto"        # a round fills the workers, as far as the budget allows
"""


_LIMIT = """\
# A limit on any summary quantity. A plant has no averages, so its limits are on the peak:
# [[constraints]]
# quantity = "{}"
# on = "peak"                 # or "average", over each step
# max = 5000"""
_PRESSURE_LIMIT = """\
# The pressure that the caprock bears: fill it in, since nothing else holds injection back.
# [[constraints]]
# quantity = "FPR"            # or a region's, "RPR:2", or a cell's, "BPR:4,7,1"
# on = "peak"
# max = {:.4g}"""


def _text(name: str) -> str:
    return json.dumps(name, ensure_ascii=False).replace("\x7f", "\\u007f")


def _remark(line: str, remark: str) -> str:
    return f"{line:<29} # {remark}"


def _comment(text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent="# ", subsequent_indent="# ")


def _array(items: Sequence[str], indent: str = "") -> str:
    if len(line := f"[{', '.join(items)}]") < _WIDTH - 20:
        return line
    rows = [""]
    for item in items:
        rows += [""] * (len(rows[-1]) + len(item) > _WIDTH - 10)
        rows[-1] += f" {item},"
    return "[\n" + "".join(f"{indent}   {row}\n" for row in rows) + f"{indent}]"


def _numbers(values: Sequence[float], indent: str = "") -> str:
    """One number where all are the same, or else a list."""
    texts = [f"{value:.12g}" for value in values]
    return texts[0] if len(set(texts)) == 1 else _array(texts, indent)


def _entries(
    key: str, names: list[str], settings: tuple[Setting, ...], deck: Deck
) -> Iterator[str]:
    for kind in dict.fromkeys(setting.type for setting in settings):
        steps = {n: setting for n, setting in enumerate(settings, 1) if setting.type == kind}
        bounds = [setting.bounds or from_the_deck(setting, deck) for setting in steps.values()]
        low, high = (_numbers(side, "    ") for side in zip(*bounds, strict=True))
        lines = ["[[controls]]", f"{key} = {_array([_text(shown(name)) for name in names])}"]
        lines.append(_remark(f'type = "{kind}"', CONTROLS[kind].dimension.label(deck.units)))
        if len(steps) < len(settings):
            lines.append(f"steps = {_array([str(number) for number in steps])}")
        if not all(setting.flowing for setting in steps.values()):
            lines.append(
                "# Equal bounds fix the control in the steps where the deck shuts the well."
            )
        short = "[" not in low + high
        lines.append(
            f"bounds = [{low}, {high}]" if short else f"bounds = [\n    {low},\n    {high},\n]"
        )
        lines.append(f"initial = {_numbers([setting.value for setting in steps.values()])}")
        yield "\n".join(lines) + "\n"


def _alternates(own: OwnControls) -> bool:
    """Whether some steps inject only gas, and others only water."""
    steps = zip(*own.wells.values(), strict=True)
    phases = [{CONTROLS[each.type].phase for each in step if each.flowing} - {""} for step in steps]
    return {"GAS"} in phases and {"WATER"} in phases


def _controls(own: OwnControls, deck: Deck, findings: Sequence[str]) -> str:
    kept = (
        "The deck's other limits on a well stay; `bhp_limit` replaces its pressure limit. A well"
        " that is taken out keeps the deck's controls."
    )
    parts = [_comment(_text(" ".join([*findings, kept]))[1:-1])]
    alike: dict[tuple[Setting, ...], list[str]] = {}
    for well, settings in own.wells.items():
        alike.setdefault(settings, []).append(well)
    for settings, wells in alike.items():
        parts += _entries("wells", wells, settings, deck)
    for (group, _), settings in own.groups.items():
        parts += _entries("groups", [group], settings, deck)
    notes = [
        f"{_text(shown(w))} is left to the deck: {_text(why)[1:-1]}."
        for w, why in own.left_out.items()
    ]
    if _alternates(own):
        notes.append(
            "Water and gas alternate on the deck's dates. To optimize those too, make each step one"
            ' cycle, and give the injectors a control of type "gas_share" beside their two rates.'
        )
    return "\n".join([*parts, *map(_comment, notes)]) + "\n" * bool(notes)


def _schedule(own: OwnControls, deck: Deck) -> str:
    lengths = [round(last - first, 8) for first, last in pairwise(own.edges)]
    dates = [deck.date(days) for days in own.edges]
    if len(set(lengths)) > 1 and all(date.time() == datetime.time() for date in dates):
        history = "# The deck's history is simulated as it is, up to the first date.\n" * bool(
            own.edges[0] > 0
        )
        return f"{history}dates = {_array([str(date.date()) for date in dates])}"
    lines = [f"steps = {len(lengths)}", f"step_days = {_numbers(lengths)}"]
    if own.edges[0] > 0:
        date = deck.date(own.edges[0])
        whole = date.time() == datetime.time()
        start = f"start = {date.date() if whole else own.edges[0]}"
        lines.insert(0, _remark(start, "the deck's history is simulated as it is, up to here"))
    return "\n".join(lines)


@dataclass(frozen=True)
class _Purpose:
    """What a field is for, as far as its wells tell."""

    co2: str
    sells_gas: bool
    stores: bool
    evidence: str = ""  # for `co2`

    @classmethod
    def of(cls, deck: Deck, timeline: Timeline) -> "_Purpose":
        """The solvent is taken for CO2, or else an injected gas that has the density of CO2."""
        wells = [w for m in timeline.moments if m.matched for w in m.wells.values() if w.role]
        producers = [well for well in wells if well.role == "producer"]
        gas_wells = [well.phase == "GAS" or well.mode == "GRAT" for well in producers]
        sells_gas = deck.may_hold("GAS") and (
            not deck.may_hold("OIL") or 2 * sum(gas_wells) > len(gas_wells)
        )
        injects = any(well.role == "injector" and well.phase == "GAS" for well in wells)
        density = (
            f"its density is {deck.gas_density:.3g} kg/sm3, and CO2's is {CO2_DENSITY:.3g}"
            if deck.gas_density
            else "the deck gives it no density"
        )
        if "CO2STORE" in deck.extensions:
            return cls("gas", False, True, "the deck has CO2STORE")
        if injects and not producers and not deck.is_storage:
            return cls("gas", False, True, f"it is only injected; {density}")
        if "SOLVENT" in deck.extensions:
            return cls("solvent", sells_gas, False, "a solvent mostly is")
        if not injects or deck.is_storage:
            return cls("none", sells_gas or deck.is_storage, False, "no CO2 is injected")
        return (
            cls("gas", False, False, density)
            if deck.gas_is_co2
            else cls("none", sells_gas, False, f"the injected gas is another: {density}")
        )


def guesses(deck: Deck, timeline: Timeline, own: OwnControls) -> Iterator[str]:
    """What was taken for granted, with the evidence."""
    purpose = _Purpose.of(deck, timeline)
    stream = "nothing" if purpose.co2 == "none" else f"the {purpose.co2}"
    yield f"Guessed that {stream} is CO2, as {purpose.evidence}."
    kind = (
        "a CO2 store" if purpose.stores else "a gas field" if purpose.sells_gas else "an oil field"
    )
    yield (
        f"Guessed the prices of {kind}, and steps from {deck.date(own.edges[0]):%Y-%m-%d} to"
        f" {deck.date(own.edges[-1]):%Y-%m-%d}."
    )
    moments = timeline.between(own.edges[0], own.edges[-1])
    if limits := sorted(
        {stream[0] for m in moments for stream in m.targets if stream not in own.groups}
    ):
        yield (
            f"Guessed that the figures of {some(limits)} are limits, which stay"
            " as the deck has them."
        )


def realizations_text(paths: Sequence[str]) -> str:
    listed = _array([_text(path) for path in paths])
    return (
        "\n[realizations]\n# Each one's main file, which names its own"
        f" includes.\nfiles = {listed}\n"
    )


def _economics(deck: Deck, purpose: _Purpose) -> str:
    liquid, gas = (
        kind.label(deck.units) for kind in (Dimension.LIQUID_VOLUME, Dimension.GAS_VOLUME)
    )
    barrels = Dimension.LIQUID_VOLUME.factor(deck.units, "field")
    mscf = Dimension.GAS_VOLUME.factor(deck.units, "field")
    # CO2STORE has its own, which the study takes by itself.
    has_density = purpose.co2 == "gas" and deck.gas_is_co2 and not deck.is_storage
    density = [_remark(f'co2_density = "{deck.gas_density or 0:.5g} kg/sm3"', "the deck's")] * bool(
        has_density
    )
    if purpose.stores:
        return "\n".join([
            *density,
            _remark("co2_credit = 85", "$ per tonne stored"),
            _remark("co2_injection_cost = 10", "$ per tonne"),
            _remark(f"water_production_cost = {2 * barrels:.3g}", f"$ per {liquid} of brine"),
        ])  # fmt: skip
    lines = [_remark(f"oil_price = {82 * barrels:.6g}", f"$ per {liquid}")]
    lines *= deck.may_hold("OIL") and not deck.oil_is_brine
    lines += [f"water_{way}_cost = {5 * barrels:.6g}" for way in ("production", "injection")]
    if purpose.co2 != "none":
        lines += [_remark("co2_injection_cost = 10", "$ per tonne"), "co2_production_cost = 47"]
        lines += ["co2_credit = 35", *density]
    if purpose.co2 != "gas" and deck.may_hold("GAS"):
        off = "" if purpose.sells_gas else "# "
        lines.append(_remark(f"{off}gas_price = {3 * mscf:.3g}", f"$ per {gas}"))
        lines.append(f"{off}gas_injection_cost = {3.5 * mscf:.3g}")
    return "\n".join(lines)


def _objectives(purpose: _Purpose) -> str:
    if purpose.stores:
        value = _remark(
            "sums = {value = {npv = 1, npctc_stored = 1}}", "the credit, less the costs"
        )
        return f'order = ["value"]\n{value}'
    credit = 'add "npctc" to trade some of it for carbon credit'
    return 'order = ["npv"]' if purpose.co2 == "none" else _remark('order = ["npv"]', credit)


def study_text(
    deck: Deck, timeline: Timeline, own: OwnControls, path: str, findings: Sequence[str]
) -> str:
    """`findings` are sentences on how the controls were found."""
    purpose = _Purpose.of(deck, timeline)
    kinds = (Dimension.LIQUID_RATE, Dimension.GAS_RATE, Dimension.PRESSURE)
    limit = _LIMIT.format("FGPR" if purpose.sells_gas else "FLPR")
    return _STUDY.format(
        name=_text(deck.path.name)[1:-1],
        labels=", ".join(dict.fromkeys(kind.label(deck.units) for kind in kinds)),
        units=deck.units,
        path=_text(path),
        co2=_remark(
            f'co2 = "{purpose.co2}"', "which of the deck's streams is CO2: gas, solvent or none"
        ),
        schedule=_schedule(own, deck),
        controls=_controls(own, deck, findings),
        constraints=_PRESSURE_LIMIT.format(1.2 * (deck.initial_pressure or 200))
        if purpose.stores
        else limit,
        economics=_economics(deck, purpose),
        objectives=_objectives(purpose),
    )
