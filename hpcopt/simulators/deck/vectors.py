"""The summary vectors that a deck must write for a study."""

from collections.abc import Iterable, Iterator, Mapping

from hpcopt.simulators.deck.reader import Deck
from hpcopt.simulators.quantities import RATIOS, is_user_defined, rate_of, split_name, total_of
from hpcopt.simulators.results.summary import TRAPPED_FROM

_PHASES = {"O": "OIL", "W": "WATER", "G": "GAS", "N": "SOLVENT"}


def _sources(name: str) -> Iterator[str]:
    keyword, owner = split_name(name)
    if keyword[0] == "R":  # a region that has no cells shows in its pressure
        yield f"RPR:{owner}"
    parts = TRAPPED_FROM if keyword[1:] == "GMTR" else RATIOS.get(keyword[1:], (keyword[1:],))
    for ending in parts:
        plain = keyword[0] + ending + (f":{owner}" if owner else "")
        yield from filter(None, (plain, total_of(plain), rate_of(plain)))


def is_absent(deck: Deck, name: str) -> bool:
    """Whether it is a flow or an amount of a phase that the deck does not have."""
    keyword = split_name(name)[0]
    phase = "GAS" if keyword[1:] == "WCD" else _PHASES.get(keyword[1])  # CO2 dissolved in brine
    return phase is not None and not is_user_defined(name) and not deck.may_hold(phase)


def needed_vectors(deck: Deck, names: Iterable[str]) -> tuple[list[str], list[str]]:
    """The vectors that `names` follow from: those to ask for, and those that are zero."""
    vectors = dict.fromkeys(vector for name in names for vector in _sources(name))
    zero = [vector for vector in vectors if is_absent(deck, vector)]
    return [vector for vector in vectors if not is_absent(deck, vector)], zero


def summary_keywords(vectors: Iterable[str], spelling: Mapping[str, str]) -> str:
    """The text that asks for `vectors`. `spelling` gives the deck's own of each name."""
    owners: dict[str, list[str]] = {}
    for keyword, owner in map(split_name, vectors):
        lines = owners.setdefault(keyword, [])
        if keyword[0] in "RB":
            lines.append(f" {owner.replace(',', ' ')}{' /' * (keyword[0] == 'B')}\n")
        elif owner:
            lines.append(f" '{spelling[owner]}'\n")
    return "".join(
        f"{keyword}\n{''.join(names)}" + "/\n" * bool(names) for keyword, names in owners.items()
    )
