"""The accuracy and speed of `kind = "darts"`, on its template. Needs the extras darts and test.

python benchmarks/compositional.py [flash] [speed] [noise] [steps]
"""

import argparse
import os
import re
import resource
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import thermo

from hpcopt.arrays import Matrix, Vector
from hpcopt.simulators.darts.description import read_description
from hpcopt.simulators.darts.pvt.flash import flash
from hpcopt.simulators.darts.pvt.peng_robinson import PengRobinson
from hpcopt.simulators.darts.reservoir import Reservoir
from hpcopt.simulators.darts.resolve import resolve
from hpcopt.study.assessment import assess
from hpcopt.study.load import load_study
from hpcopt.study.study import Study
from hpcopt.templates import compositional

# Each mixture's share of CO2, and its pressure in bar.
MIXTURES = ((0.3, 100.0), (0.6, 170.0), (0.85, 241.3))


def template_reservoir(folder: Path) -> Reservoir:
    model = read_description(folder / "model.toml")
    return resolve(model, {name: folder / name for name in model.data_files})[1]


def reference_flash(equation: PengRobinson) -> thermo.FlashVL:
    """The same fluid in the library thermo, which counts in pascals."""
    fluid = equation.fluid
    critical = {
        "Tcs": fluid.critical_temperature.tolist(),
        "Pcs": (fluid.critical_pressure * 1e5).tolist(),
        "omegas": fluid.acentric_factor.tolist(),
    }
    constants = thermo.ChemicalConstantsPackage(
        **critical, MWs=fluid.molar_weight.tolist(), CASs=list(fluid.names)
    )
    options = critical | {"kijs": fluid.interaction.tolist()}
    return thermo.FlashVL(
        constants,
        thermo.PropertyCorrelationsPackage(constants, skip_missing=True),
        gas=thermo.CEOSGas(thermo.PR78MIX, options),
        liquid=thermo.CEOSLiquid(thermo.PR78MIX, options),
    )


def bubble_points(equation: PengRobinson, oil: Vector) -> tuple[float, float]:
    """In bar: ours, by bisection, and thermo's."""
    low, high = 1.0, 500.0
    while high - low > 1e-6:
        middle = (low + high) / 2
        boils = flash(equation, np.array([middle]), oil[None]).gas_fraction[0] > 0
        low, high = (middle, high) if boils else (low, middle)
    return low, reference_flash(equation).flash(T=equation.temperature, VF=0, zs=list(oil)).P / 1e5


def flash_differences(equation: PengRobinson, z: Vector, bar: float) -> dict[str, float]:
    """The gas fraction, and how far it, the compositions and the volumes are from thermo's."""
    pressure = np.array([bar])
    ours = flash(equation, pressure, z[None])
    theirs = reference_flash(equation).flash(T=equation.temperature, P=bar * 1e5, zs=z.tolist())
    gas, oil = sorted(theirs.phases, key=lambda phase: phase.MW())
    pairs = ((ours.oil, oil), (ours.gas, gas))
    volumes = [equation.molar_volume(pressure, x)[0] / (1e3 * phase.V()) for x, phase in pairs]
    return {
        "gas fraction": ours.gas_fraction[0],
        "fraction error": abs(ours.gas_fraction[0] - gas.beta),
        "composition error": max(np.abs(x[0] - phase.zs).max() for x, phase in pairs),
        "volume error": np.abs(np.array(volumes) - 1).max(),
    }


@contextmanager
def printing_to(log: Path) -> Iterator[None]:
    saved = os.dup(1)
    with log.open("w") as file:
        os.dup2(file.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(saved, 1)
            os.close(saved)


def simulate(study: Study, controls: Matrix) -> tuple[float, float, str]:
    """NPV, the simulating process's processor time, and its log."""
    with tempfile.TemporaryDirectory() as scratch:
        log, before = Path(scratch, "log"), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        with printing_to(log):
            output = study.simulator(replace(study.case(controls, 0), workdir=Path(scratch)))
        seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        found = assess(study.definition, study.problem(), study.optimizer, controls, [output.rates])
        return found.objectives["npv"], seconds, log.read_text()


def check_flash(folder: Path) -> None:
    reservoir = template_reservoir(folder)
    equation = PengRobinson(reservoir.fluid, reservoir.temperature)
    print("Bubble point: {:.5f} bar; thermo {:.5f}".format(*bubble_points(equation, reservoir.oil)))
    for co2, bar in MIXTURES:
        z = (1 - co2) * reservoir.oil + co2 * reservoir.injected_gas
        figures = (f"{k} {v:.3g}" for k, v in flash_differences(equation, z, bar).items())
        print(f"{co2:.0%} CO2 at {bar} bar: {', '.join(figures)}")


def check_speed(folder: Path) -> None:
    study = load_study(folder)
    for cache in ("empty", "warm", "warm"):
        npv, seconds, log = simulate(study, study.definition.initial)
        print(f"Cache {cache}: {seconds:.1f} s, NPV {npv!r}. {log.splitlines()[-2]}")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024:.0f} MB")
    print(*log.splitlines()[-3::2], sep="\n")


def check_noise(folder: Path) -> None:
    """Noise is what a parabola through five points along a perturbation leaves unexplained."""
    study = load_study(folder)
    middle = study.definition.initial
    span = study.definition.high - study.definition.low
    base, along = simulate(study, middle)[0], np.linspace(-1, 1, 5)
    signals, variances = [], []
    for seed in range(3):
        step = 0.01 * span * np.random.default_rng(seed).standard_normal(span.shape)
        gains = [simulate(study, middle + t * step)[0] - base if t else 0.0 for t in along]
        residuals = gains - np.polyval(np.polyfit(along, gains, 2), along)
        signals += [gains[0], gains[-1]]
        variances.append(np.sum(residuals**2) / (len(along) - 3))
    signal, noise = np.sqrt(np.mean(np.square(signals))), np.sqrt(np.mean(variances))
    print(f"Signal ${signal:,.0f}, noise ${noise:,.0f}: {noise / signal:.2%}")


def check_steps(folder: Path) -> None:
    path = folder / "model.toml"
    text, base = path.read_text(), None
    for keys in ("", "time_step", "table_step", "time_step|table_step"):
        path.write_text(
            re.sub(rf"(?m)^({keys}) = (\S+)", lambda m: f"{m[1]} = {float(m[2]) / 2}", text)
        )
        study = load_study(folder)
        npv = simulate(study, study.definition.initial)[0]
        base = base or npv
        halved = keys.replace("|", " and ") or "nothing"
        print(f"Halved {halved}: NPV {npv:.5e}, {npv / base - 1:+.2%}")
    path.write_text(text)


def main() -> None:
    checks = {
        "flash": check_flash,
        "speed": check_speed,
        "noise": check_noise,
        "steps": check_steps,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", help=f"any of {', '.join(checks)}; all by default")
    chosen = parser.parse_args().checks or list(checks)
    if unknown := set(chosen) - set(checks):
        parser.error(f"no check {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as scratch:
        compositional.write(Path(scratch))
        for name, check in checks.items():
            if name in chosen:
                check(Path(scratch))
                print(flush=True)


if __name__ == "__main__":
    main()
