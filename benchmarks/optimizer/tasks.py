"""A proxy field as a study, and as arrays for finding its reference optimum."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.optimizer import flood
from benchmarks.optimizer.fields import FIELDS, Field
from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.problem import Problem
from hpcopt.study.load import load_study
from hpcopt.study.outputs import Outputs
from hpcopt.templates import proxy

TOLERANCE = 1e-3

_FROM_RATES = dict(zip(flood.RATES, np.eye(4), strict=True)) | {"FLPR": np.array([1.0, 1, 0, 0])}


@dataclass(frozen=True)
class ProxyTask:
    problem: Problem
    field: Field
    from_rates: Matrix  # (output series, flood.RATES)

    def simulate(self, controls: Matrix, realizations: Indices) -> Matrix:
        rates = flood.simulate(self.field, controls, realizations.tolist())
        return (self.from_rates @ rates).reshape(len(controls), -1)

    def jacobian(self, controls: Vector) -> Matrix:
        """d(outputs)/d(controls) by finite differences."""
        slopes = np.tensordot(self.from_rates, flood.sensitivities(self.field, controls), 1)
        return slopes.reshape(-1, len(controls))


# Added to the template's model: this field's rock, its noise, and perhaps no well's rates.
_MODEL = """

import zlib

reservoir = cache(lambda realization: Reservoir({geometry!r}, {rock_seed} + realization))


def this_field(case):
    rates, checksum, draws = simulate(case), 0, []
    # White noise that, like a solver's, is decided by the controls up to each step.
    for controls in np.transpose(list(case.controls.values())):
        checksum = zlib.crc32(controls.tobytes(), checksum)
        draws.append([checksum & 1023, checksum >> 10 & 1023, checksum >> 20 & 1023])
    noise = 1 + {noise} * (np.transpose(draws) / 1023 - 0.5) * np.sqrt(12)
    factors = dict(zip(("WOPR", "WWPR", "WGPR"), noise), WGIR=1.0)
    rates = {{name: values * factors.get(name[:4], 1.0) for name, values in rates.items()}}
    if {with_wells}:
        return rates
    return {{"F" + k[1:]: sum(v for n, v in rates.items() if n[:4] == k) for k in factors}}
"""


def write_proxy_study(field: Field, start: str, folder: Path, with_wells: bool = True) -> Path:
    """The field's wells, steps and limits, with the template's model and prices."""
    proxy.write(folder)
    path, rock = folder / "study.toml", flood.reservoir(field)
    with (folder / "model.py").open("a") as file:
        file.write(_MODEL.format(**vars(field), with_wells=with_wells))
    template = path.read_text().replace(":simulate", ":this_field")
    lines = [
        template[: template.index("[schedule]")],
        template[template.index("[economics]") : template.index("[objectives]")],
        f"[schedule]\nsteps = {len(field.step_days)}\nstep_days = {list(field.step_days)}",
    ]
    for wells, kind, bounds, share in zip(
        (rock.injector_names, rock.producer_names),
        ("gas_injection", "bhp"),
        (field.injection, field.bhp),
        getattr(field, start),
        strict=True,
    ):
        lines.append(f"[[controls]]\nwells = {wells}\ntype = '{kind}'\nbounds = {list(bounds)}")
        lines.append(f"initial = {np.interp(share, (0, 1), bounds)}")
    for quantity, side, limit in field.limits:
        lines.append(f"[[constraints]]\nquantity = '{quantity}'\n{side} = {limit}")
    path.write_text("\n".join(lines))
    return path


def proxy_task(name: str | Field, start: str = "infeasible") -> ProxyTask:
    """One of FIELDS, without its noise."""
    field = FIELDS[name] if isinstance(name, str) else name
    with tempfile.TemporaryDirectory() as folder:
        study = load_study(write_proxy_study(field, start, Path(folder)))
    from_rates = np.array([_FROM_RATES[series] for series in Outputs(study.definition).names])
    return ProxyTask(study.problem(), field, from_rates)
