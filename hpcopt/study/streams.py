"""A study's wells, and their simulated rates and pressures, as the optimizer's arrays."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.sparse import csr_array, lil_array

from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.problem import Wells
from hpcopt.simulators import quantities
from hpcopt.simulators.controls import CONTROLS, ControlKind, WellPlan
from hpcopt.study.definition import Definition
from hpcopt.units import Dimension

# A phase is its letter in summary names: oil, water, gas, solvent where that is the CO2, and the
# volume in the reservoir where that is a control. Injectors are grouped by their phase.
_GROUPS = {"": 0, "GAS": 1, "WATER": 2}
# The barrels of liquid that take as much room in a reservoir as an Mscf of dense gas. Only the
# order of size matters.
_STB_PER_MSCF = 0.4


def _counted(kind: ControlKind) -> str:
    """The phases that a type of control counts."""
    return kind.achieved[0].replace("L", "OW") if kind.is_rate else ""


def _part(kind: ControlKind) -> tuple[int, bool, bool]:
    """A well's group, whether its pressure is the tubing head's, and whether that is mirrored."""
    return _GROUPS[kind.phase], kind.mode == "THP", kind.is_pressure and bool(kind.phase)


def _needed(plan: WellPlan) -> list[str]:
    """The rates that must be known: those that the well is on, or injects at a pressure."""
    return [
        plan.summary_name(f"{k.phase[0]}IR" if k.phase and k.is_pressure else k.achieved)
        for k in map(CONTROLS.__getitem__, set(plan.types))
        if k.mode in ("RESV", "GRAT", "WRAT") or (k.phase and k.is_pressure)
    ]


def _peaks(plan: WellPlan) -> dict[str, Indices]:
    """The peaks of what the well's controls set, and the steps in which each is the control."""
    names = np.array([f"max({plan.achieved(step)})" for step in range(len(plan.types))])
    return {str(name): np.flatnonzero(names == name) for name in set(names)}


class Streams:
    """Lays out the arrays that `optimize.problem.Wells` describes."""

    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        self.steps = len(definition.step_days)
        self.solvent = definition.prices.co2_rates == ("FNIR", "FNPR")
        kinds = [[CONTROLS[kind] for kind in well.types] for well in definition.wells]
        # The well model knows wells that each follow one control through a step. Other rows, such
        # as a group's target, are sources in it as they stand.
        plans = [well.plan for well in definition.wells]
        rows = [w for w, plan in enumerate(plans) if plan.is_well and plan.share is None]
        self.modelled = bool(rows)
        rows = rows or list(range(len(plans)))
        voidage = any(kind.mode == "RESV" for w in rows for kind in kinds[w])
        self.phases = "OWG" + "N" * self.solvent + "V" * voidage
        parts = [(w, part) for w in rows for part in sorted({*map(_part, kinds[w])})]
        self.well, self.group, self.at_head, self.mirrored = (
            np.array([(w, *p) for w, p in parts], dtype=int).reshape(-1, 4).T
        )
        self.active = np.array([[_part(kind) == part for kind in kinds[w]] for w, part in parts])
        for place, w in enumerate(self.well):
            self.active[place, list(plans[w].left)] = False
        self.names = [definition.wells[w].name for w in self.well]
        self._needed = {w: _needed(plans[w]) for w in rows if self.modelled}
        self._peaks = {w: _peaks(plans[w]) for w in rows if self.modelled}

    def wells(self, outputs: Sequence[str]) -> Wells:
        definition, units = self.definition, self.definition.units
        gas = _STB_PER_MSCF * Dimension.LIQUID_GAS_RATIO.factor("field", units)
        solvent = 0.0 if definition.prices.co2_in_gas else gas
        place = np.cumsum(definition.free).reshape(definition.free.shape) - 1
        chosen = [definition.wells[w] for w in self.well]
        counted = np.array(
            [[[p in _counted(CONTROLS[k]) for p in self.phases] for k in w.types] for w in chosen]
        )
        fluid, volumes = np.array([0, 2, 1])[self.group], {"G": gas, "N": solvent, "V": 0.0}
        idle = np.eye(len(self.phases))[fluid, None]
        return Wells(
            group=self.group,
            control=np.where(self.active & definition.free[self.well], place[self.well], -1),
            low=definition.low[self.well] * self.active,
            span=(definition.high - definition.low)[self.well] * self.active,
            phases=np.where(self.active[:, :, None], counted, idle),
            pressure_limit=np.array([well.bhp_limits for well in chosen], dtype=float),
            volumes=np.array([volumes.get(phase, 1.0) for phase in self.phases]),
            fluid=fluid,
            mirrored=self.mirrored > 0,
            outputs=self._sums(outputs),
        )

    def _sums(self, outputs: Sequence[str]) -> csr_array:
        steps, channels = np.arange(self.steps), len(self.phases) + 1
        sums = lil_array((len(outputs) * self.steps, (len(self.well) + 1) * channels * self.steps))
        for row, name in enumerate(outputs):
            rate = None if quantities.PER in name else quantities.rate_of(name)
            over = np.tri(self.steps) * self.definition.step_days if rate else np.eye(self.steps)
            for well, channel in self._terms(rate or quantities.split_extreme(name)[1]):
                columns = (well * channels + channel) * self.steps + steps
                sums[np.ix_(row * self.steps + steps, columns)] = over
        return csr_array(sums)

    def _terms(self, name: str) -> Iterator[tuple[int, int]]:
        """The (well, channel) of each stream that adds up to a quantity."""
        keyword, owner = quantities.split_name(name)
        for well, group in () if quantities.PER in name else enumerate([*self.group, 0]):
            if keyword[0] != "F" and (keyword[0] != "W" or self.names[well : well + 1] != [owner]):
                continue
            if keyword == "WBHP":
                if self.active[well].all() and not (self.at_head[well] or self.mirrored[well]):
                    yield well, len(self.phases)
            elif keyword[2:] == ("IR" if group else "PR"):
                letters = {"L": "OW", "N": "G" if group else "N"}.get(keyword[1], keyword[1])
                yield from ((well, self.phases.index(p)) for p in letters if p in self.phases)

    def read(self, rates: Mapping[str, Vector], controls: Matrix) -> Matrix:
        """One simulation's streams: all NaN if it does not report what its wells do."""
        count, phases = len(self.well), len(self.phases)
        streams = np.zeros((count + 1, phases + 2, self.steps))
        streams[:, phases:] = np.nan
        reported = False
        if not self.modelled:
            return np.full_like(streams, np.nan)
        for place, (w, group, name) in enumerate(
            zip(self.well, self.group, self.names, strict=True)
        ):
            if group:
                letters = ("GN", "W")[group - 1]
                found = [rates[n] for p in letters if (n := f"W{p}IR:{name}") in rates]
                both = len(found) > 1 and not self.definition.prices.co2_in_gas
                rate = sum(found) if both else found[0] if found else controls[w]
                streams[place, self.phases.index(letters[0])] = rate
                reported |= bool(found)
                if "V" in self.phases:
                    streams[place, phases - 1] = rates.get(f"WVIR:{name}", 0.0)
            elif (produced := self._produced(rates, name)) is not None:
                streams[place, :phases], reported = produced, True
            else:
                return np.full_like(streams, np.nan)
            streams[place, :phases] = np.maximum(streams[place, :phases], 0) * self.active[place]
            streams[place, phases] = self._pressure(rates, place)
            if any(needed not in rates for needed in self._needed[w]):
                return np.full_like(streams, np.nan)
            for peak, steps in self._peaks[w].items():
                if peak in rates:
                    streams[place, phases + 1, steps] = rates[peak][steps]
        field = np.array([rates.get(f"F{p}PR", np.zeros(self.steps)) for p in self.phases])
        rest = field - streams[:count, :phases][self.group == 0].sum(axis=0)
        rest = np.where(rest > 1e-4 * field.max(axis=1, keepdims=True), rest, 0.0)
        if self.definition.prices.co2_in_gas:  # then solvent is no stream by itself
            rest *= rest[:3].any(axis=0)
        streams[-1, :phases] = rest
        return streams if reported else np.full_like(streams, np.nan)

    def _pressure(self, rates: Mapping[str, Vector], place: int) -> Vector:
        name = f"W{'THP' if self.at_head[place] else 'BHP'}:{self.names[place]}"
        found = rates.get(name, np.full(self.steps, np.nan))
        if not self.mirrored[place]:
            return found
        bounds = (self.definition.low + self.definition.high)[self.well[place]]
        return np.where((found > 0) & self.active[place], bounds - found, np.nan)

    def _produced(self, rates: Mapping[str, Vector], well: str) -> Matrix | None:
        """A producer's phases. One that is reported as liquid alone has the field's water cut."""
        none = np.zeros(self.steps)
        found = {p: rates[n] for p in (*self.phases, "L") if (n := f"W{p}PR:{well}") in rates}
        if "L" in found and not {"O", "W"} <= found.keys():
            oil_cut = quantities.ratio(rates["FOPR"], rates["FOPR"] + rates.get("FWPR", none))
            found.setdefault("O", found["L"] - found.get("W", found["L"] * (1 - oil_cut)))
            found["W"] = found["L"] - found["O"]
        return np.array([found.get(p, none) for p in self.phases]) if found else None
