"""A study of the user's own deck, which starts from the deck's own controls."""

import glob
import math
import os
import re
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from hpcopt.errors import InputError
from hpcopt.formats.display import printable
from hpcopt.formats.folders import real_path
from hpcopt.simulators.deck.reader import read_deck
from hpcopt.simulators.deck.realization_files import OWN_DECK, with_own_deck
from hpcopt.simulators.deck.schedule import Timeline
from hpcopt.study.load import load_study
from hpcopt.study.realizations import in_natural_order
from hpcopt.templates.from_deck.bounds import are_in_doubt
from hpcopt.templates.from_deck.controls import OwnControls, own_controls
from hpcopt.templates.from_deck.text import guesses, realizations_text, study_text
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


def _decks(path: Path, others: Sequence[Path]) -> list[Path]:
    """ERT's <IENS> and <ITER> stand for any number and for the first iteration."""
    pattern = re.sub(r"<IENS>|%d", "*", str(path)).replace("<ITER>", "0")
    names = [str(each.absolute()) for each in (path, *others)]
    if not others and not os.path.exists(path) and re.search(r"[*?\[]", pattern):  # noqa: PTH110
        names = glob.glob(pattern)  # noqa: PTH207
        if not names:
            raise InputError(f"--deck: no file matches {path}.")
    decks = [real_path(Path(name)) for name in sorted(names, key=in_natural_order)]
    for other in decks[1:]:
        if OWN_DECK not in with_own_deck({other.name: other}, decks[0]):
            raise InputError(
                f"--deck: {other} and {decks[0].name} differ by more than a number in their names,"
                " so they seem to be different models. Narrow the pattern."
            )
    return decks


def _check_ensemble(text: bytes) -> None:
    """Say where the other realizations differ from the first, before any is simulated."""
    with tempfile.TemporaryDirectory(prefix="hpcopt-init-") as folder:
        (path := Path(folder, "study.toml")).write_bytes(text)
        try:
            study = load_study(path)
            lines = [f"Found {len(study.replacements)} realizations.", *study.warnings]
        except InputError as error:
            lines = [each.removeprefix(f"{path}: ") for each in error.problems]
            lines.append("The study is written from the first realization, and needs that mended.")
    for line in lines:
        _say(line)


def write(
    folder: Path,
    path: Path,
    home: Path | None = None,
    simulate: bool | None = None,
    others: Sequence[Path] = (),
) -> None:
    """Write `folder / "study.toml"`, which is to lie in `home` (default: `folder`).

    Unless told whether to `simulate`, it does if that is quick or if the controls are in doubt.
    A pattern of decks, or `others` beside the first, makes an ensemble of them.
    """
    decks, home = _decks(path, others), (home or folder).resolve()
    deck = read_deck(decks[0])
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
    for line in (*guesses(deck, timeline, own), *findings):
        _say(line)
    findings[:0] = [] if own.caveat else ["The initial controls are the deck's own."]
    written = text(own, _path(deck.path, home), findings)
    if len(decks) > 1:
        _check_ensemble(text(own) + realizations_text(list(map(str, decks))).encode())
        written += realizations_text([_path(each, home) for each in decks]).encode()
    (folder / "study.toml").write_bytes(written)
