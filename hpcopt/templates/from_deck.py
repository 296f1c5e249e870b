"""A study of the user's own deck, which starts from the deck's own controls."""

import datetime
import json
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from hpcopt.errors import InputError
from hpcopt.simulators.base import CONTROL_DIMENSION
from hpcopt.simulators.deck.files import shown
from hpcopt.simulators.deck.reader import Deck, read_deck
from hpcopt.simulators.deck.schedule import Timeline
from hpcopt.templates.from_deck_controls import OwnControls, Setting, own_controls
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
# A limit on any field, group or well summary quantity, for the average over each step:
# [[constraints]]
# quantity = "FLPR"
# max = 5000

[economics]
{economics}
discount_rate = 0.1           # a year

[objectives]
{objectives}

[optimizer]
seed = 1
max_simulations = 300         # for each stage
"""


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


def _reach(setting: Setting, deck: Deck) -> float:
    """How far the bounds lie from the deck's value: half of a rate, or half of the drawdown."""
    if not setting.flowing:
        return 0.0
    drawdown = (deck.initial_pressure or 0.0) - setting.value
    if setting.type != "bhp":
        return setting.value / 2
    return min(drawdown, setting.value) / 2 if drawdown > 0 else setting.value / 10


def _entries(wells: list[str], settings: tuple[Setting, ...], deck: Deck) -> Iterator[str]:
    for kind in dict.fromkeys(setting.type for setting in settings):
        steps = {n: setting for n, setting in enumerate(settings, 1) if setting.type == kind}
        low, high = (
            _numbers([s.value + sign * _reach(s, deck) for s in steps.values()], "    ")
            for sign in (-1, 1)
        )
        lines = ["[[controls]]", f"wells = {_array([_text(shown(well)) for well in wells])}"]
        lines.append(_remark(f'type = "{kind}"', CONTROL_DIMENSION[kind].label(deck.units)))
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


def _controls(own: OwnControls, deck: Deck) -> str:
    origin = "are the deck's own" if own.exact else "only approximate the deck's own schedule"
    parts = [
        _comment(
            f"The initial controls {origin}. The deck's other limits on a well stay; `bhp_limit`"
            " replaces its pressure limit. A well that is taken out keeps the deck's controls."
        )
    ]
    alike: dict[tuple[Setting, ...], list[str]] = {}
    for well, settings in own.wells.items():
        alike.setdefault(settings, []).append(well)
    parts += [text for settings, wells in alike.items() for text in _entries(wells, settings, deck)]
    for well, reason in own.left_out.items():
        parts.append(_comment(f"{_text(shown(well))} is left to the deck: {_text(reason)[1:-1]}."))
    return "\n".join(parts) + "\n" * bool(own.left_out)


def _schedule(own: OwnControls, deck: Deck) -> str:
    lengths = [round(last - first, 8) for first, last in pairwise(own.edges)]
    lines = [f"steps = {len(lengths)}", f"step_days = {_numbers(lengths)}"]
    if own.edges[0] > 0:
        date = deck.date(own.edges[0])
        whole = date.time() == datetime.time()
        start = f"start = {date.date() if whole else own.edges[0]}"
        lines.insert(0, _remark(start, "the deck's history is simulated as it is, up to here"))
    return "\n".join(lines)


def _stream(deck: Deck, timeline: Timeline) -> str:
    """The solvent, or the gas if any well injects it, is taken for CO2."""
    if "SOLVENT" in deck.extensions:
        return "solvent"
    wells = (well for m in timeline.moments if m.matched for well in m.wells.values())
    return "gas" if any(w.role == "injector" and w.phase == "GAS" for w in wells) else "none"


def _economics(deck: Deck, co2: str) -> str:
    volume = Dimension.LIQUID_VOLUME
    size = volume.factor(deck.units, "field")
    lines = [
        _remark(f"oil_price = {82 * size:.6g}", f"$ per {volume.label(deck.units)}"),
        f"water_production_cost = {5 * size:.6g}",
        f"water_injection_cost = {5 * size:.6g}",
    ]
    if co2 != "none":
        lines += [_remark("co2_injection_cost = 10", "$ per tonne"), "co2_production_cost = 47"]
        lines.append("co2_credit = 35")
    if co2 != "gas" and "GAS" in deck.phases:
        gas = Dimension.GAS_VOLUME
        price = f"gas_price = {3 * gas.factor(deck.units, 'field'):.3g}"
        lines.append(
            _remark(f"{'# ' * ('OIL' in deck.phases)}{price}", f"$ per {gas.label(deck.units)}")
        )
    return "\n".join(lines)


def _guessed(own: OwnControls, deck: Deck, timeline: Timeline) -> OwnControls:
    """For a deck with no control to start from: its producers, somewhat below its pressure."""
    wells = timeline.between(own.edges[0], own.edges[-1])[-1].wells
    names = [
        name
        for name, well in wells.items()
        if name not in timeline.steered
        and all(m.wells.get(name, well).role != "injector" for m in timeline.moments)
        and (well.is_open if well.role else well.phase in ("OIL", "LIQ"))
    ]
    if not names or not deck.initial_pressure:
        reasons = [f"  {shown(name)}: {reason}." for name, reason in own.left_out.items()]
        raise InputError(
            f"{deck.path.name}: found no well whose control to optimize.", *reasons[:10]
        )
    settings = (Setting("bhp", 0.75 * deck.initial_pressure),) * (len(own.edges) - 1)
    left_out = {name: reason for name, reason in own.left_out.items() if name not in names}
    return replace(own, wells=dict.fromkeys(names, settings), left_out=left_out, exact=False)


def write(folder: Path, deck: Path, home: Path | None = None) -> None:
    """Write `folder / "study.toml"`, which is to lie in `home` (default: `folder`).

    A deck inside that folder gets a relative path, so that the two can move together.
    """
    path, home = deck.resolve(), (home or folder).resolve()
    model = read_deck(deck)
    timeline = Timeline(model)
    own = own_controls(model, timeline)
    own = own if own.wells else _guessed(own, model, timeline)
    co2 = _stream(model, timeline)
    kinds = (Dimension.LIQUID_RATE, Dimension.GAS_RATE, Dimension.PRESSURE)
    credit = 'add "npctc" to trade some of it for carbon credit'
    text = _STUDY.format(
        name=_text(deck.name)[1:-1],
        labels=", ".join(dict.fromkeys(kind.label(model.units) for kind in kinds)),
        units=model.units,
        path=_text(str(path.relative_to(home) if path.is_relative_to(home) else path)),
        co2=_remark(f'co2 = "{co2}"', "which of the deck's streams is CO2: gas, solvent or none"),
        schedule=_schedule(own, model),
        controls=_controls(own, model),
        economics=_economics(model, co2),
        objectives='order = ["npv"]' if co2 == "none" else _remark('order = ["npv"]', credit),
    )
    try:
        (folder / "study.toml").write_bytes(text.encode())
    except UnicodeEncodeError:
        raise InputError(f"{deck!a}: the path is not UTF-8, so a study cannot hold it.") from None
