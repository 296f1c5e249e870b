"""What a simulation returns beside the plan's quantities."""

from collections.abc import Iterator

from hpcopt.simulators.base import Plan
from hpcopt.simulators.controls import CONTROLS, WellPlan

_FIELD = ("FOPR", "FWPR", "FLPR", "FGPR", "FWIR", "FGIR", "FPR")
FLOWS = ("OPR", "WPR", "GPR", "WIR", "GIR")


def _of_row(row: WellPlan, solvent: bool) -> Iterator[str]:
    for kind in (CONTROLS[name] for name in dict.fromkeys(row.types) if name != "gas_share"):
        yield (achieved := row.summary_name(kind.achieved))
        if kind.is_rate:  # its extremes show whether it held for all of the step, or for a part
            yield from (f"max({achieved})", f"min({achieved})")
        if row.is_well:
            flows = [f"{kind.phase[0]}IR"] if kind.phase else ["OPR", "WPR", "LPR", "GPR"]
            flows += ["NPR"] * (solvent and not kind.phase)
            yield from map(row.summary_name, (*flows, "BHP"))


def extra_quantities(plan: Plan) -> tuple[str, ...]:
    """The field's rates, what is optional in the plan, and what each row of controls achieved."""
    rows = (name for row in plan.wells for name in _of_row(row, "FNPR" in plan.quantities))
    placed = (f"W{ending}:{well}" for well in (*plan.drilled, *plan.moved) for ending in FLOWS)
    names = dict.fromkeys((*_FIELD, *plan.optional, *rows, *placed))
    return tuple(name for name in names if name not in plan.quantities)
