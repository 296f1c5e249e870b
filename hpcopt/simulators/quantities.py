"""The summary names that a study may use, their dimensions, and how one follows from others.

A name is a keyword (`FOPR`), or a keyword with its well, group, region or cell (`WOPR:P1`, `RPR:2`,
`BPR:4,7,1`). Either stands for its average over each control step. What happens inside a step is
`max(FLPR)`, `min(FLPR)`, `end(FGIP)`, and a rate's Legendre coefficients, such as `moment1(FOPR)`.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from hpcopt.arrays import Mask, Vector
from hpcopt.errors import InputError, suggestion
from hpcopt.simulators.base import SimulationFailure
from hpcopt.units import Dimension

# A stream's first letter is oil, water, liquid, gas, solvent or reservoir volume; its second is
# production or injection. R makes it a rate and T a total.
_STREAMS = {
    "OP WP LP OI WI": (Dimension.LIQUID_RATE, Dimension.LIQUID_VOLUME),
    "GP GI NP NI": (Dimension.GAS_RATE, Dimension.GAS_VOLUME),
    "VP VI": (Dimension.RESERVOIR_RATE, Dimension.RESERVOIR_VOLUME),
}
# Each ratio's numerator and denominator.
RATIOS = {
    "WCT": ("WPR", "LPR"),
    "GOR": ("GPR", "OPR"),
    "GLR": ("GPR", "LPR"),
    "WOR": ("WPR", "OPR"),
    "OGR": ("OPR", "GPR"),
    "WGR": ("WPR", "GPR"),
}
_FOR_ALL_LEVELS = {
    Dimension.LIQUID_RATE: "OPRF OPRS OPRH WPRH LPRH WIRH OPP WPP WPI",
    Dimension.GAS_RATE: "GPRF GPRS GPRH GIRH GPP GPI GLIR",
    Dimension.LIQUID_VOLUME: "OPTF OPTS OPTH WPTH LPTH WITH",
    Dimension.GAS_VOLUME: "GPTF GPTS GPTH GITH",
    Dimension.FRACTION: "WCT WOR WCTH",
    Dimension.GAS_LIQUID_RATIO: "GOR GLR GORH",
    Dimension.LIQUID_GAS_RATIO: "OGR WGR",
}
_FOR_ONE_LEVEL = {
    Dimension.PRESSURE: "GPR WBHP WTHP WBP WBP4 WBP5 WBP9 BPR",
    Dimension.LIQUID_RATE: "FAQR",
    Dimension.GAS_RATE: "FGSR FGCR FGIMR GGSR GGCR GGIMR",
    Dimension.LIQUID_VOLUME: "FAQT",
    Dimension.GAS_VOLUME: "FGST FGCT FGIMT GGST GGCT GGIMT",
    Dimension.FRACTION: "FMWPR FMWIN GMWPR GMWIN BOSAT BWSAT BGSAT",
}
_FOR_FIELD_AND_REGIONS = {
    Dimension.PRESSURE: "PR PRP PRH",
    Dimension.LIQUID_VOLUME: "OIP OIPL OIPG WIP",
    Dimension.GAS_VOLUME: "GIP GIPL GIPG NIP",
    Dimension.RESERVOIR_VOLUME: "RPV HPV",
    Dimension.FRACTION: "OE OSAT WSAT GSAT",
    Dimension.MASS: "GMIP GMDS GMGP GMTR GMMO GMST GMUS GKTR GKMO",
    Dimension.MOLES: "GCDI GCDM WCD",
}
#: What a study works out from the CO2 that is injected and produced.
PURCHASE, RECYCLE = "CO2_PURCHASE", "CO2_RECYCLE"
#: Between the two quantities of a ratio that a study limits: "FVIR per FVPR".
PER = " per "
MOMENTS = tuple(f"moment{order}" for order in range(1, 8))
_EXTREME = re.compile(r"(max|min|end|moment\d)\s*\((.*)\)", re.IGNORECASE | re.DOTALL)
# In either system of units, over ten times what the largest fields give.
_LARGEST: dict[Dimension | None, float] = {
    Dimension.LIQUID_RATE: 5e8,
    Dimension.GAS_RATE: 1e11,
    Dimension.PRESSURE: 1e7,
}
_USER_DEFINED = re.compile(r"[FGW]U[A-Z0-9_]{1,6}")
# For each first letter: what follows the colon, and an example of it.
_OWNERS = {
    "W": ("well", "NAME"),
    "G": ("group", "NAME"),
    "R": ("region's FIPNUM", "1"),
    "B": ("cell's I, J and K", "4,7,1"),
}


def _catalogue() -> Iterator[tuple[str, Dimension]]:
    for level in "FGW":
        for streams, (rate, volume) in _STREAMS.items():
            for stream in streams.split():
                yield from ((f"{level}{stream}R", rate), (f"{level}{stream}T", volume))
        for kind, endings in _FOR_ALL_LEVELS.items():
            yield from ((level + ending, kind) for ending in endings.split())
    for kind, endings in _FOR_FIELD_AND_REGIONS.items():
        yield from ((level + ending, kind) for level in "FR" for ending in endings.split())
    yield from ((name, Dimension.GAS_RATE) for name in (PURCHASE, RECYCLE))
    for kind, keywords in _FOR_ONE_LEVEL.items():
        yield from ((keyword, kind) for keyword in keywords.split())


KEYWORDS: Mapping[str, Dimension] = dict(_catalogue())


def split_extreme(name: str) -> tuple[str, str]:
    """("max", "FLPR") for `max(FLPR)`, and ("", name) for a name that is no extreme."""
    match = _EXTREME.fullmatch(name.strip())
    return (match[1].lower(), match[2].strip()) if match else ("", name.strip())


def split_name(name: str) -> tuple[str, str]:
    """The keyword, and its well, group, region or cell (empty for the field)."""
    keyword, _, owner = split_extreme(name)[1].partition(":")
    return keyword.strip().upper(), owner.strip()


def days_beyond(extreme: str) -> str:
    """The name of the days of each step on which such as `max(FLPR)` is beyond its limit."""
    return f"beyond({extreme})"


def is_user_defined(name: str) -> bool:
    """Whether it names a deck's UDQ, whose values are taken as they are, with no unit."""
    return _USER_DEFINED.fullmatch(split_name(name)[0]) is not None


def _numbers(text: str, count: int) -> str:
    """So many whole numbers from 1, with commas between them; or nothing."""
    parts = re.split(r"[\s,;:]+", text.strip("()[] "))
    fits = len(parts) == count and all(re.fullmatch(r"0*[1-9][0-9]{0,8}", part) for part in parts)
    return ",".join(str(int(part)) for part in parts) if fits else ""


def canonical(name: str) -> str:
    """The name with its keyword in capitals, or an InputError that says what is wrong with it."""
    keyword, owner = split_name(name)
    if keyword not in KEYWORDS and not is_user_defined(keyword):
        fitting = [known for known in KEYWORDS if (known[0] in _OWNERS) == bool(owner)]
        hint = suggestion(keyword, [known for known in fitting if sorted(known) == sorted(keyword)])
        hint = hint or suggestion(keyword, fitting) or ' Names look like "FLPR" or "WBHP:P1".'
        raise InputError(f'"{keyword}" is not a known summary name.{hint}')
    if keyword[0] not in _OWNERS and owner:
        hint = f' For a well, write "W{keyword[1:]}:{owner}".' * (f"W{keyword[1:]}" in KEYWORDS)
        raise InputError(f'"{keyword}" is for the whole field and takes no name.{hint}')
    if keyword[0] in "RB":
        owner = _numbers(owner, 1 if keyword[0] == "R" else 3)
    if keyword[0] in _OWNERS and not owner:
        what, example = _OWNERS[keyword[0]]
        raise InputError(f'"{keyword}" needs a {what}: write "{keyword}:{example}".')
    plain = f"{keyword}:{owner}" if owner else keyword
    extreme = split_extreme(name)[0]
    return f"{extreme}({plain})" if extreme else plain


def dimension(name: str) -> Dimension:
    """The dimension of a canonical name."""
    return (
        Dimension.FRACTION
        if PER in name or is_user_defined(name)
        else KEYWORDS[split_name(name)[0]]
    )


def _swap_fourth_letter(name: str, old: str, new: str) -> str | None:
    keyword = split_name(name)[0]
    at = 4 if keyword[1:4] == "GIM" else 3
    other = keyword[:at] + new + keyword[at + 1 :]
    if keyword[at : at + 1] != old or keyword not in KEYWORDS or other not in KEYWORDS:
        return None
    return other + split_extreme(name)[1][len(keyword) :]


def total_of(name: str) -> str | None:
    """The cumulative that a rate adds up to, if there is one."""
    return _swap_fourth_letter(name, "R", "T")


def rate_of(name: str) -> str | None:
    """The rate that a cumulative adds up, if it is one."""
    return _swap_fourth_letter(name, "T", "R")


def is_cumulative(name: str) -> bool:
    return rate_of(name) is not None


def ratio(above: Vector, below: Vector) -> Vector:
    """Zero where nothing flows, as in a summary file."""
    return np.divide(above, below, out=np.zeros(np.shape(above)), where=below != 0)


class _Derivation:
    """Finds a quantity among those given, or works it out from them."""

    def __init__(self, rates: Mapping[str, Vector], step_days: Vector) -> None:
        self.given = {name.upper(): values for name, values in rates.items()} | dict(rates)
        self.days = step_days
        self.wells: dict[str, set[str]] = {}
        for keyword, owner in map(split_name, rates):
            if keyword.startswith("W"):
                self.wells.setdefault(keyword[1:3], set()).add(owner)

    def find(self, name: str) -> Vector | None:
        inside, plain = split_extreme(name)
        if (values := self._direct(name)) is not None or inside not in ("", "end"):
            return values
        if inside:  # a simulator that gives one value a step says no more of its end
            return self.find(plain)
        if (rate := rate_of(name)) is not None:
            values = self.find(rate)
            return None if values is None else np.cumsum(values * self.days)
        level, ending, owner = name[0], split_name(name)[0][1:], "".join(name.partition(":")[1:])
        if ending in RATIOS or ending == "LPR":
            parts = RATIOS.get(ending, ("OPR", "WPR"))
            first, second = (self.find(level + part + owner) for part in parts)
            if first is not None and second is not None:
                return ratio(first, second) if ending in RATIOS else first + second
        if name in ("FMWPR", "FMWIN"):
            return self._flowing_wells("PR" if name == "FMWPR" else "IR")
        return self._sum_of_wells(ending) if level == "F" and total_of(name) else None

    def _direct(self, name: str) -> Vector | None:
        """As given, or a rate from its given cumulative."""
        values = self.given.get(name, self.given.get(name.upper()))
        if values is None and not split_extreme(name)[0] and (total := total_of(name)):
            totals = self.given.get(total, self.given.get(total.upper()))
            return None if totals is None else np.diff(totals, prepend=0.0) / self.days
        return values

    def _flowing_wells(self, ending: str) -> Vector | None:
        flowing: dict[str, Mask] = {}
        for stream, wells in self.wells.items():
            for well in wells if stream[1:] == ending[0] else ():
                if (rate := self._direct(f"W{stream}R:{well}")) is not None:
                    flowing[well] = (rate > 0) | flowing.get(well, False)
        field = (self._direct(f"F{phase}{ending}") for phase in "OWLG")
        if not flowing and (not self.wells or any(r is not None and r.any() for r in field)):
            return None
        return np.sum([np.zeros(len(self.days)), *flowing.values()], axis=0)

    def _sum_of_wells(self, ending: str) -> Vector | None:
        wells = sorted(self.wells.get(ending[:2], ()))
        found = [rate for well in wells if (rate := self._direct(f"W{ending}:{well}")) is not None]
        return np.sum(found, axis=0) if found else None


def complete(
    rates: Mapping[str, Vector],
    wanted: Iterable[str],
    step_days: Sequence[float] | Vector,
    optional: Iterable[str] = (),
) -> dict[str, Vector]:
    """`rates`, with all of `wanted` and what can be had of `optional`, derived where absent.

    Cumulatives count from zero at the first step's start.
    """
    derivation = _Derivation(rates, np.asarray(step_days, dtype=float))
    wanted = list(wanted)
    found = {name: derivation.find(name) for name in (*wanted, *optional)}
    if missing := [name for name in wanted if found[name] is None]:
        given = ", ".join(list(rates)[:12]) + ", ..." * (len(rates) > 12) or "nothing"
        raise SimulationFailure(
            f"the study needs {', '.join(missing)}, which the simulator did not give and which"
            f" cannot be derived from what it gave ({given})."
        )
    return dict(rates) | {name: values for name, values in found.items() if values is not None}


def check_sizes(rates: Mapping[str, Vector]) -> None:
    """Refuse a value that no field gives, such as a diverged solver's or a mark for "no value"."""
    for name, values in rates.items():
        keyword = split_name(split_extreme(name)[1])[0]
        if (
            wild := np.flatnonzero(np.abs(values) > _LARGEST.get(KEYWORDS.get(keyword), 1e19))
        ).size:
            raise SimulationFailure(
                f"{name} is {values[wild[0]]:g} in step {wild[0] + 1}, which no field gives."
            )


def check_signs(rates: Mapping[str, Vector]) -> None:
    """Refuse a stream that flows backwards in the whole field, or in every well."""
    flows: dict[str, list[Vector]] = {}
    for name, values in rates.items():
        if not split_extreme(name)[0] and re.fullmatch(r"[FW][OWLGN][PI]R", split_name(name)[0]):
            flows.setdefault(split_name(name)[0], []).append(values)
    for keyword, series in flows.items():
        alike = [
            each for other in flows if KEYWORDS[other] is KEYWORDS[keyword] for each in flows[other]
        ]
        total = np.sum(series, axis=0)
        if total.mean() < -max(1e-3 * np.abs(alike).max(), 1e-3):
            raise SimulationFailure(
                f"{keyword} is negative ({total.min():g}). Production and injection both count as"
                " positive, so change its sign where the results are written."
            )
