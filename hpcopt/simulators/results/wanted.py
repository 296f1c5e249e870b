"""What a simulation returns beside the plan's quantities."""

from hpcopt.simulators.base import ACHIEVED, Plan

_FIELD = ("FOPR", "FWPR", "FLPR", "FGPR", "FWIR", "FGIR")
_PRODUCER = ("WOPR", "WWPR", "WLPR", "WGPR", "WBHP")
_WELL = {
    "gas_injection": ("WGIR", "WBHP"),
    "water_injection": ("WWIR", "WBHP"),
    "bhp": _PRODUCER,
    "liquid_rate": _PRODUCER,
    "oil_rate": _PRODUCER,
}


def extra_quantities(plan: Plan) -> tuple[str, ...]:
    """The field's rates, the plan's peaks, and what each optimized well achieved."""
    solvent = {"WGPR": ("WNPR",) if "FNPR" in plan.quantities else ()}
    wells = (
        f"{keyword}:{well.name}"
        for well in plan.wells
        for kind in dict.fromkeys(well.types)
        for usual in _WELL[kind]
        for keyword in (usual, *solvent.get(usual, ()))
    )
    # A rate's peak shows whether the well reached it for a part of the step.
    peaks = (f"max({ACHIEVED[k]}:{w.name})" for w in plan.wells for k in w.types if k != "bhp")
    names = dict.fromkeys((*_FIELD, *plan.peaks, *wells, *peaks))
    return tuple(name for name in names if name not in plan.quantities)
