"""A deck as each of its realizations has it."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from hpcopt.errors import ErrorList, InputError, suggestion
from hpcopt.simulators.base import Replacements, describe_files
from hpcopt.simulators.deck.lexer import Source
from hpcopt.simulators.deck.reader import Deck, read_deck
from hpcopt.simulators.deck.realization_files import OWN_DECK


def named(files: Replacements) -> str:
    if not files:
        return "the deck as it is"
    return f"the realization of {files[OWN_DECK]}" if OWN_DECK in files else describe_files(files)


def _check_restarts(decks: list[Deck], realizations: Sequence[Replacements]) -> None:
    """A restart file holds one realization's state, which no other must start from."""
    owners = {path.resolve(): files for files in realizations for path in files.values()}
    for deck, files in zip(decks, realizations, strict=True):
        owner = deck.restart and owners.get(deck.restart.file)
        if deck.restart and owner and deck.restart.file not in map(Path.resolve, files.values()):
            raise InputError(
                f"realizations: {named(files)} has no restart file {deck.restart.file.name}, and"
                f" would start from another's, {deck.restart.file}. Simulate its history first."
            )


def read_realizations(path: Path, realizations: Sequence[Replacements]) -> list[Deck]:
    scanned: dict[Path, Source] = {}
    decks, problems = [], ErrorList()
    for files in realizations:
        decks.append(deck := read_deck(path, files, scanned))
        days = [each.restart and each.restart.days for each in (deck, decks[0])]
        if (deck.units, deck.start, days[0]) != (decks[0].units, decks[0].start, days[1]):
            problems.add(
                "realizations", f"{named(files)} changes the units, START or RESTART's date."
            )
        if deck.replaced or not (files or len(realizations) > 1):
            continue
        cause = "`count` alone leaves a deck the same each time. Give `folders` or `files`."
        if not files and any(realizations):
            cause = f"the folder of realization {len(decks) - 1} has no files."
        elif files:
            hint = next(filter(None, (suggestion(name, deck.named) for name in files)), "")
            cause = f"{describe_files(files)} replaces no file of {path.name}.{hint}"
        problems.add("realizations", cause)
    problems.raise_any()
    _check_restarts(decks, realizations)
    return decks


def ensemble_warnings(decks: list[Deck], realizations: Sequence[Replacements]) -> Iterator[str]:
    if len(decks) > 1 and len(restarts := {d.restart.file for d in decks if d.restart}) == 1:
        yield (
            f"Every realization starts from the state in {restarts.pop()}, whatever its own rock"
            " and fluids. Give each its own restart file, or let hpcopt simulate the history."
        )
    pairs = zip(realizations, decks, strict=True)
    unused = {
        key
        for files, deck in pairs
        if OWN_DECK not in files
        for key in files.keys() - deck.replaced
    }
    if unused:
        yield f"Files of the realizations that replace nothing: {', '.join(sorted(unused)[:8])}."
