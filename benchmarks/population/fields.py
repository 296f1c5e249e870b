"""The kinds of field. A seed gives each its rock and its wells' places."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from benchmarks.population import reservoir
from benchmarks.population.reservoir import SIDE, Reservoir

_ANYWHERE, _CREST, _FLANK = (1, SIDE + 1), (1, 3), (5, SIDE)
_OIL_PRICES = (
    "oil_price = 440\ngas_price = 0.05\ngas_injection_cost = 0.07\nwater_production_cost = 25\n"
    "water_injection_cost = 15\n"
)
_PRODUCING = {
    "bhp": "BHP 5* {}",
    "oil_rate": "ORAT {} 4* 60",
    "water_rate": "WRAT 1* {} 3* 60",
    "gas_rate": "GRAT 2* {} 2* 60",
    "liquid_rate": "LRAT 3* {} 1* 60",
}
_GROUP_MODES = {"FOPR": "ORAT", "FWPR": "WRAT", "FGPR": "GRAT", "FLPR": "LRAT"}


@dataclass(frozen=True)
class Wells:
    count: int
    type: str
    low: float
    high: float
    start: float
    columns: tuple[int, int] = _ANYWHERE

    def table(self, names: str, key: str = "wells") -> str:
        return (
            f'[[controls]]\n{key} = [{names}]\ntype = "{self.type}"\n'
            f"bounds = [{self.low}, {self.high}]\ninitial = {self.start}\n"
        )


@dataclass(frozen=True)
class Kind:
    reservoir: Reservoir
    injectors: Wells
    producers: Wells
    limits: dict[str, float] = field(default_factory=dict)  # the most of each quantity
    on: str = "average"
    steps: int = 20
    step_days: int = 180
    prices: str = _OIL_PRICES
    stores_co2: bool = False
    alternates: Wells | None = None  # the injectors' other phase
    by_share: bool = False  # they alternate inside each step, and not from step to step
    groups: Wells | None = None  # the producers are in so many groups, whose targets are controls


_DEPLETION = Kind(
    Reservoir(240, 3, 1900, 2200),
    Wells(2, "water_injection", 0, 900, 450),
    Wells(12, "oil_rate", 0, 500, 250),
    {"FGPR": 450e3},
    step_days=90,
)
_WATERFLOOD = Kind(
    Reservoir(40, 1, 1900, 2200),
    Wells(5, "water_injection", 0, 1600, 800),
    Wells(8, "liquid_rate", 0, 1500, 500),
    {"FLPR": 4500, "FWPR": 2200},
)
_GAS_CAP = Kind(
    Reservoir(250, 9, 2030, 2112),
    Wells(3, "gas_injection", 0, 400e3, 150e3, _CREST),
    Wells(9, "bhp", 90, 270, 220, _FLANK),
    {"FGPR": 900e3, "FLPR": 2500},
)
_WAG = Kind(
    Reservoir(120, 2, 1900, 2200),
    Wells(3, "gas_injection", 0, 400e3, 200e3),
    Wells(6, "liquid_rate", 0, 1200, 500),
    {"FGPR": 600e3},
    alternates=Wells(3, "water_injection", 0, 2000, 1000),
)
KINDS = {
    "depletion": _DEPLETION,
    "waterflood": _WATERFLOOD,
    "gas-cap": _GAS_CAP,
    "gas-cap-peak": replace(_GAS_CAP, on="peak"),
    "gas-field": Kind(
        Reservoir(250, 9, 2075, 2075),
        Wells(0, "water_injection", 0, 0, 0),
        Wells(7, "gas_rate", 0, 700e3, 100e3, (1, 9)),
        {"FGPR": 1.5e6, "FWPR": 250},
        on="peak",
        prices="oil_price = 0\ngas_price = 0.2\nwater_production_cost = 40\n",
    ),
    "storage": Kind(
        Reservoir(10, 4, 1800, 1800),
        Wells(4, "gas_injection", 0, 800e3, 300e3),
        Wells(3, "water_rate", 0, 2500, 500),
        {"FPR": 290, "FGPR": 20e3},
        steps=12,
        step_days=365,
        prices="co2_credit = 85\nco2_injection_cost = 40\nwater_production_cost = 8\n"
        "co2_production_cost = 85\n",
        stores_co2=True,
    ),
    "wag": _WAG,
    "wag-shares": replace(_WAG, by_share=True, steps=8, step_days=450),
    "group-targets": replace(
        _WATERFLOOD, limits={"FWPR": 2200}, groups=Wells(2, "liquid_rate", 0, 4000, 1500)
    ),
    "well-limits": replace(
        _WATERFLOOD,
        producers=Wells(8, "bhp", 120, 260, 235),
        limits={"FLPR": 4500, "WWPR:P*": 300},
    ),
    "few-controls": replace(
        _DEPLETION, producers=Wells(4, "bhp", 80, 250, 150), steps=4, step_days=450
    ),
    "many-controls": replace(
        _WATERFLOOD,
        injectors=Wells(8, "water_injection", 0, 1200, 200),
        producers=Wells(14, "bhp", 150, 260, 245),
        steps=30,
        step_days=120,
    ),
}


def _schedule(kind: Kind, random: np.random.Generator) -> str:
    """The wells, and the injectors' controls."""
    injectors, producers = kind.injectors, kind.producers
    fluid = injectors.type.removesuffix("_injection").upper()
    groups = kind.groups.count if kind.groups else 1
    wanted = [(f"I{n + 1}", "G1", fluid, injectors.columns) for n in range(injectors.count)]
    wanted += [
        (f"P{n + 1}", f"G{n % groups + 1}", "OIL", producers.columns)
        for n in range(producers.count)
    ]
    injecting = f"WCONINJE\n'I*' {fluid} OPEN RATE {injectors.start} 1* 380 /\n/\n"
    return reservoir.wells(wanted, random) + (injecting if injectors.count else "")


def _group_control(kind: Kind) -> str:
    limits = {name: value for name, value in kind.limits.items() if name in _GROUP_MODES}
    items = " ".join(str(limits.get(name, "1*")) for name in _GROUP_MODES)
    return f"GCONPROD\nFIELD {_GROUP_MODES[next(iter(limits))]} {items} RATE /\n/\n"


def _injection(kind: Kind) -> str:
    if not kind.injectors.count:
        return ""
    own = kind.injectors.table('"I*"')
    if kind.alternates is None:
        return own
    other = kind.alternates.table('"I*"')
    if kind.by_share:
        return own + other + Wells(1, "gas_share", 0, 1, 0.5).table('"I*"')
    return f"{own}cycle = {{on = 2, off = 2}}\n{other}cycle = {{on = 2, off = 2, offset = 2}}\n"


def _study(kind: Kind, deck: str, controls: str) -> str:
    limits = "".join(
        f'[[constraints]]\nquantity = "{name}"\nmax = {value}\non = "{kind.on}"\n'
        for name, value in kind.limits.items()
    )
    storing = '[objectives]\norder = ["value"]\nsums = {value = {npv = 1, npctc = 1}}\n'
    return (
        f'units = "metric"\n[simulator]\nkind = "flow"\ndeck = "{deck}"\n'
        f'co2 = "{"gas" if kind.stores_co2 else "none"}"\n'
        'options = ["--linear-solver=ilu0", "--initial-time-step-in-days=30"]\n'
        f"[schedule]\nsteps = {kind.steps}\nstep_days = {kind.step_days}\n{controls}{limits}"
        f'[economics]\n{kind.prices}discount_rate = 0.1\ndiscounting = "daily"\n'
        f"{storing if kind.stores_co2 else ''}"
    )


def write_field(kind: Kind, seed: int, folder: Path) -> Path:
    """Write study.toml, and group.toml: every producer wide open under Flow's group control."""
    random = np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "PERM.INC").write_text(reservoir.permeability(random))
    text, producers = reservoir.head(kind.reservoir) + _schedule(kind, random), kind.producers
    wide_open = producers.low if producers.type == "bhp" else producers.high

    def deck(target: float, groups: str) -> str:
        producing = f"WCONPROD\n'P*' OPEN {_PRODUCING[producers.type].format(target)} /\n/\n"
        return f"{text}{producing}{groups}TSTEP\n{kind.steps}*{kind.step_days} /\nEND\n"

    if kind.groups is None:
        own, controls = deck(producers.start, ""), producers.table('"P*"')
    else:
        names = [f"G{n + 1}" for n in range(kind.groups.count)]
        targets = "".join(f"{name} LRAT 3* {kind.groups.start} RATE /\n" for name in names)
        own = deck(wide_open, f"GCONPROD\n{targets}/\n")
        controls = kind.groups.table(", ".join(f'"{name}"' for name in names), "groups")
    (folder / "FIELD.DATA").write_text(own)
    (folder / "GROUP.DATA").write_text(deck(wide_open, _group_control(kind)))
    fixed = replace(producers, low=wide_open, high=wide_open, start=wide_open).table('"P*"')
    (folder / "group.toml").write_text(_study(kind, "GROUP.DATA", _injection(kind) or fixed))
    (folder / "study.toml").write_text(_study(kind, "FIELD.DATA", _injection(kind) + controls))
    return folder / "study.toml"
