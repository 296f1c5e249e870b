"""A study of the user's own deck, which starts from the deck's own controls."""

import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from hpcopt.errors import InputError
from hpcopt.formats.display import printable
from hpcopt.simulators.deck.reader import read_deck
from hpcopt.simulators.deck.schedule import Timeline
from hpcopt.templates.from_deck.bounds import are_in_doubt
from hpcopt.templates.from_deck.controls import OwnControls, own_controls
from hpcopt.templates.from_deck.text import study_text
from hpcopt.templates.from_deck.trial import UNSIMULATED, Trial

# A deck of up to so many cells is simulated unasked, and a larger one if its controls are in doubt.
_SMALL_CELLS = 20_000
# The seconds that a simulation is then given.
_PATIENCE = {False: 30.0, True: 600.0}
# The deck's path is relative if it lies at most so many folders up from the study.
_NEAR = 3


def _path(deck: Path, home: Path) -> str:
    """Relative where the two are near each other, so that they can move together."""
    relative, shared = Path(os.path.relpath(deck, home)), Path(os.path.commonpath([deck, home]))
    ups = relative.parts.count("..")
    return str(relative if not ups or (ups <= _NEAR and shared != shared.parent) else deck)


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

    def text(own: OwnControls, path: str = str(deck.path), findings: Sequence[str] = ()) -> bytes:
        try:
            return study_text(deck, timeline, own, path, findings).encode()
        except UnicodeEncodeError:
            cause = "the path is not UTF-8, so a study cannot hold it"
            raise InputError(f"{deck.path!a}: {cause}.") from None

    in_doubt = are_in_doubt(own, deck)
    if simulate or (simulate is None and (in_doubt or math.prod(deck.cells) <= _SMALL_CELLS)):
        _say("Simulating the deck, to see what its wells achieve. --no-simulate skips this.")
        trial = Trial(deck, text, 86400.0 if simulate else _PATIENCE[in_doubt])
        own, findings = trial.run(own, has_forecast=timeline.end > own.edges[1] - 1e-3)
    else:
        findings = [f"{UNSIMULATED}. `hpcopt init --simulate` finds better ones."]
    if own.caveat:
        findings.insert(0, f"The initial controls only approximate the deck's: {own.caveat}.")
    for line in findings:
        _say(line)
    findings[:0] = [] if own.caveat else ["The initial controls are the deck's own."]
    near = _path(deck.path, (home or folder).resolve())
    (folder / "study.toml").write_bytes(text(own, near, findings))
