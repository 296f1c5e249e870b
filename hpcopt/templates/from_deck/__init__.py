"""A study of the user's own deck, which starts from the deck's own controls."""

import math
import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from hpcopt.errors import InputError, RunError
from hpcopt.formats.display import printable
from hpcopt.runs.here import compare, simulate_here, untouched
from hpcopt.simulators.controls import CONTROLS
from hpcopt.simulators.deck.files import shown
from hpcopt.simulators.deck.reader import Deck, read_deck
from hpcopt.simulators.deck.schedule import Timeline
from hpcopt.study.cash_flow import Rates
from hpcopt.study.load import Study, load_study
from hpcopt.templates.from_deck import bounds
from hpcopt.templates.from_deck.controls import OwnControls, own_controls
from hpcopt.templates.from_deck.text import study_text

# A deck of up to so many cells is simulated unasked, and a larger one if its controls are in doubt.
_SMALL_CELLS = 20_000
# The seconds that a simulation is then given.
_PATIENCE = {False: 30.0, True: 600.0}
# The deck's path is relative if it lies at most so many folders up from the study.
_NEAR = 3
_UNSIMULATED = "The bounds come from the deck alone, and may be out of the wells' reach"


def _path(deck: Path, home: Path) -> str:
    """Relative where the two are near each other, so that they can move together."""
    relative, shared = Path(os.path.relpath(deck, home)), Path(os.path.commonpath([deck, home]))
    ups = relative.parts.count("..")
    return str(relative if not ups or (ups <= _NEAR and shared != shared.parent) else deck)


def _encoded(text: str, deck: Deck) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise InputError(
            f"{deck.path!a}: the path is not UTF-8, so a study cannot hold it."
        ) from None


def _simulated(
    deck: Deck, timeline: Timeline, own: OwnControls, seconds: float
) -> tuple[Study, Rates]:
    with tempfile.TemporaryDirectory(prefix="hpcopt-init-") as folder:
        path = Path(folder, "study.toml")
        path.write_bytes(_encoded(study_text(deck, timeline, own, str(deck.path), ()), deck))
        study = load_study(path)
    study.model.check_runnable()
    extremes = [
        f"{side}({row.achieved(step)})"
        for row in study.plan.wells
        for step, kind in enumerate(row.types)
        for side in ("min", "max")
        if CONTROLS[kind].is_pressure
    ]
    plan = replace(study.plan, optional=tuple(dict.fromkeys((*study.plan.optional, *extremes))))
    settings = study.simulator_settings.model_copy(update={"timeout": seconds})
    study = replace(study, simulator=study.model.bind(plan), simulator_settings=settings)
    (output,) = simulate_here(study, [(study.definition.initial, 0)])
    if isinstance(output, str):
        raise RunError(output)
    return study, output.rates


def _bounded(own: OwnControls, study: Study, rates: Rates, deck: Deck) -> OwnControls:
    rows = {
        (row.subject, row.group and CONTROLS[row.types[0]].phase): row for row in study.plan.wells
    }
    return replace(
        own,
        wells={
            name: bounds.from_a_simulation(settings, rows[shown(name), None], rates, deck)
            for name, settings in own.wells.items()
        },
        groups={
            (name, phase): bounds.from_a_simulation(settings, rows[shown(name), phase], rates, deck)
            for (name, phase), settings in own.groups.items()
        },
    )


def _values(own: OwnControls) -> list[float]:
    return [each.value for row in (*own.wells.values(), *own.groups.values()) for each in row]


def _tried(
    deck: Deck, timeline: Timeline, own: OwnControls, seconds: float
) -> tuple[OwnControls, list[str]]:
    """The controls with bounds from a simulation, and what it showed."""
    findings: list[str] = []
    try:
        study, rates = _simulated(deck, timeline, own, seconds)
        first, own = _values(own), _bounded(own, study, rates, deck)
        findings.append("The bounds lie around what the wells achieved in a simulation.")
        if _values(own) != first:
            findings.append("Targets far out of a well's reach are moved to just beyond it.")
            study, rates = _simulated(deck, timeline, own, seconds)
        if timeline.end > own.edges[1] - 1e-3:
            findings.append(compare(study, untouched(study), 0, rates).verdict)
    except (InputError, RunError) as error:
        lead = "The study was not compared with the deck" if findings else _UNSIMULATED
        findings.append(f"{lead}: {str(error).splitlines()[0].rstrip('.:')}.")
    return own, findings


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def write(
    folder: Path,
    path: Path,
    home: Path | None = None,
    simulate: bool | None = None,
) -> None:
    """Write `folder / "study.toml"`, which is to lie in `home` (default: `folder`).

    Unless told whether to `simulate`, it does if that is quick or if the controls are in doubt.
    """
    deck = read_deck(path)
    timeline = Timeline(deck)
    own = own_controls(deck, timeline)
    findings = ["The initial controls are the deck's own."]
    if own.caveat:
        findings = [f"The initial controls only approximate the deck's own schedule: {own.caveat}."]
    in_doubt = bounds.are_in_doubt(own, deck)
    if simulate or (simulate is None and (in_doubt or math.prod(deck.cells) <= _SMALL_CELLS)):
        seconds = 86400.0 if simulate else _PATIENCE[in_doubt]
        _say("Simulating the deck, to see what its wells achieve. --no-simulate skips this.")
        own, found = _tried(deck, timeline, own, seconds)
    else:
        found = [
            f"{_UNSIMULATED}: `hpcopt init --simulate` finds better ones, and compares the study with the deck."
        ]
    for line in (*findings[: bool(own.caveat)], *found):
        _say(line)
    text = study_text(
        deck, timeline, own, _path(deck.path, (home or folder).resolve()), findings + found
    )
    (folder / "study.toml").write_bytes(_encoded(text, deck))
