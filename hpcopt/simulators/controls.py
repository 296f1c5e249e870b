"""The types of control: what each sets, in a deck's terms, and what shows that it was achieved."""

from dataclasses import dataclass
from typing import Literal

from hpcopt.units import Dimension

Role = Literal["injector", "producer"]
ControlType = Literal[
    "gas_injection",
    "water_injection",
    "bhp",
    "liquid_rate",
    "oil_rate",
    "gas_rate",
    "water_rate",
    "reservoir_rate",
    "thp",
    "gas_injection_reservoir_rate",
    "water_injection_reservoir_rate",
    "gas_injection_bhp",
    "water_injection_bhp",
    "gas_injection_thp",
    "water_injection_thp",
    "gas_share",
]


@dataclass(frozen=True)
class ControlKind:
    words: str
    dimension: Dimension
    mode: str  # in WCONPROD or WCONINJE
    achieved: str  # the summary keyword, less its first letter, that equals a target that is met
    phase: str = ""  # that is injected

    @property
    def role(self) -> Role:
        return "injector" if self.phase else "producer"

    @property
    def is_pressure(self) -> bool:
        return self.dimension is Dimension.PRESSURE

    @property
    def is_rate(self) -> bool:
        return bool(self.mode) and not self.is_pressure


_GAS, _LIQUID = Dimension.GAS_RATE, Dimension.LIQUID_RATE
_VOIDAGE, _PRESSURE = Dimension.RESERVOIR_RATE, Dimension.PRESSURE

# A stored run's optimizer knows a type by its place here, so new ones go at the end.
CONTROLS: dict[ControlType, ControlKind] = {
    "gas_injection": ControlKind("Gas injection rate", _GAS, "RATE", "GIR", "GAS"),
    "water_injection": ControlKind("Water injection rate", _LIQUID, "RATE", "WIR", "WATER"),
    "bhp": ControlKind("Bottom-hole pressure", _PRESSURE, "BHP", "BHP"),
    "liquid_rate": ControlKind("Liquid production rate", _LIQUID, "LRAT", "LPR"),
    "oil_rate": ControlKind("Oil production rate", _LIQUID, "ORAT", "OPR"),
    "gas_rate": ControlKind("Gas production rate", _GAS, "GRAT", "GPR"),
    "water_rate": ControlKind("Water production rate", _LIQUID, "WRAT", "WPR"),
    "reservoir_rate": ControlKind("Production rate in reservoir volumes", _VOIDAGE, "RESV", "VPR"),
    "thp": ControlKind("Tubing-head pressure", _PRESSURE, "THP", "THP"),
    "gas_injection_reservoir_rate": ControlKind(
        "Gas injection rate in reservoir volumes", _VOIDAGE, "RESV", "VIR", "GAS"
    ),
    "water_injection_reservoir_rate": ControlKind(
        "Water injection rate in reservoir volumes", _VOIDAGE, "RESV", "VIR", "WATER"
    ),
    "gas_injection_bhp": ControlKind("Gas injection pressure", _PRESSURE, "BHP", "BHP", "GAS"),
    "water_injection_bhp": ControlKind(
        "Water injection pressure", _PRESSURE, "BHP", "BHP", "WATER"
    ),
    "gas_injection_thp": ControlKind(
        "Gas injection pressure at the tubing head", _PRESSURE, "THP", "THP", "GAS"
    ),
    "water_injection_thp": ControlKind(
        "Water injection pressure at the tubing head", _PRESSURE, "THP", "THP", "WATER"
    ),
    "gas_share": ControlKind("Gas's share of each cycle", Dimension.FRACTION, "", "", "GAS"),
}


def type_of(role: Role | None, mode: str, phase: str) -> ControlType | None:
    """The type that restates a deck's control mode. A producer's `phase` does not matter."""
    wanted = (role, mode, phase if role == "injector" else "")
    return next(
        (n for n, k in CONTROLS.items() if mode and (k.role, k.mode, k.phase) == wanted), None
    )


@dataclass(frozen=True)
class WellPlan:
    """A row of controls: its type and its pressure limit (study's units) in each step.

    Most rows are a well's, and have its name. A row can also be a group's target, the water rate of
    a well that alternates within a step, or the share of each step that such wells spend on gas.
    """

    name: str
    types: tuple[ControlType, ...]
    bhp_limits: tuple[float | None, ...]
    well: str | None = None  # that the row acts on, if that is not its name
    group: str | None = None
    share: str | None = None  # the row that divides this injector's steps between gas and water
    water_first: bool = False  # for such a row
    cap: tuple[float, ...] = ()  # for a row that is no target, but the most that the field produces
    wide_open: tuple[float, ...] = ()  # for a producer on a rate under caps: its upper bounds
    opens: tuple[int, ...] = ()  # the steps in which the well runs, even if the deck has it shut
    left: tuple[int, ...] = ()  # those in which it does what the deck says, whatever its row has

    @property
    def subject(self) -> str:
        return self.group or self.well or self.name

    @property
    def is_well(self) -> bool:
        return self.group is None and self.types[0] != "gas_share"

    def summary_name(self, ending: str) -> str:
        """Of its well's or group's quantity: "WOPR:P1" for "OPR"."""
        if self.group is not None and self.group.upper() == "FIELD":
            return f"F{ending}"
        return f"{'W' if self.group is None else 'G'}{ending}:{self.subject}"

    def achieved(self, step: int) -> str:
        return self.summary_name(CONTROLS[self.types[step]].achieved)
