"""The benchmark's problems: proxy fields that differ in kind."""

from dataclasses import dataclass

from hpcopt.templates.proxy.model import Field as Geometry

STARTS = ("feasible", "infeasible")


@dataclass(frozen=True)
class Field:
    """A start is (injection rate, producer pressure), as shares of their ranges."""

    geometry: Geometry
    step_days: tuple[float, ...]
    injection: tuple[float, float]
    limits: tuple[tuple[str, str, float], ...]
    feasible: tuple[float, float]
    infeasible: tuple[float, float] = (0.5, 0.5)
    bhp: tuple[float, float] = (1000, 3000)
    rock_seed: int = 0
    noise: float = 0.0  # the relative standard deviation of each produced rate
    held_out: bool = False


FIELDS = {
    # The `proxy` template: 30 wells, 600 controls; liquid binds early and water late.
    "paper": Field(
        Geometry(),
        step_days=(180,) * 20,
        injection=(10000, 15000),
        limits=(("FLPR", "max", 50000), ("FWPR", "max", 7000)),
        feasible=(0.0, 0.85),
    ),
    # 11 wells, 176 controls, steps of a month to a year; the gas plant binds, and water does not.
    "uneven": Field(
        Geometry(
            nx=16, ny=6, thickness=70, permeability=320, heterogeneity=0.9, water_contact=0.85,
            injectors=((0.85, 4),), producers=((0.25, 2), (0.55, 5)), well_index=0.2,
        ),
        step_days=(30, 30, 60, 60, 90, 90, 120, 180, 180, 180, 270, 270, 365, 365, 365, 365),
        injection=(4000, 18000),
        limits=(("FLPR", "max", 18000), ("FGPR", "max", 20000), ("FWPR", "max", 7000)),
        feasible=(0.05, 0.8),
        rock_seed=11,
    ),
    # 18 wells, 270 controls, with noise in the rates; water alone binds.
    "noisy": Field(
        Geometry(
            nx=20, ny=7, thickness=80, permeability=250, water_contact=0.68,
            injectors=((0.85, 6),), producers=((0.25, 3), (0.45, 4), (0.65, 5)), well_index=0.2,
        ),
        step_days=(180,) * 15,
        injection=(6000, 16000),
        limits=(("FLPR", "max", 50000), ("FWPR", "max", 4500)),
        feasible=(0.05, 0.9),
        rock_seed=23,
        noise=3e-4,
    ),
    # HELD OUT: never tune on this field. 14 wells, 336 controls; CO2 goes in at the crest and
    # between the producers, under a floor on oil and ceilings on gas and water.
    "held-out": Field(
        Geometry(
            nx=18, ny=8, thickness=100, permeability=200, heterogeneity=0.8, water_contact=0.9,
            injectors=((0.15, 1), (0.58, 4)), producers=((0.36, 3), (0.8, 6)), well_index=0.2,
        ),
        step_days=(120,) * 12 + (180,) * 12,
        injection=(4000, 16000),
        bhp=(1500, 3200),
        limits=(("FOPR", "min", 6000), ("FGPR", "max", 20000), ("FWPR", "max", 1200)),
        feasible=(0.1, 0.7),
        rock_seed=37,
        held_out=True,
    ),
}  # fmt: skip
