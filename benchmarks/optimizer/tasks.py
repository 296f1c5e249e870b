"""A proxy field as the optimizers see it: a study's Problem, and a way to simulate."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from benchmarks.optimizer import flood
from benchmarks.optimizer.fields import FIELDS, Field
from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.optimize.problem import Problem
from hpcopt.study.load import load_study
from hpcopt.study.problem import series_names
from hpcopt.templates import proxy

OUT = Path(__file__).parents[1] / "out"
TOLERANCE = 1e-3

_FROM_RATES = dict(zip(flood.RATES, np.eye(4), strict=True)) | {"FLPR": np.array([1.0, 1, 0, 0])}


class Task(Protocol):
    @property
    def problem(self) -> Problem: ...

    @property
    def at_once(self) -> int | None:
        """How many simulations to run before asking which are still needed; None for all."""

    def simulate(self, controls: Matrix, realizations: Indices) -> Matrix: ...


@dataclass(frozen=True)
class ProxyTask:
    problem: Problem
    field: Field
    from_rates: Matrix  # (output series, flood.RATES)
    at_once = None

    def simulate(self, controls: Matrix, realizations: Indices) -> Matrix:
        rates = flood.simulate(self.field, controls, realizations.tolist())
        return (self.from_rates @ rates).reshape(len(controls), -1)

    def jacobian(self, controls: Vector) -> Matrix:
        """d(outputs)/d(controls) by finite differences, without the field's noise."""
        slopes = np.tensordot(self.from_rates, flood.sensitivities(self.field, controls), 1)
        return slopes.reshape(-1, len(controls))


def _study_text(field: Field, start: str, realizations: int, gammas: bool, template: str) -> str:
    """The field's wells, steps and limits, with the template's simulator and prices."""
    rock = flood.reservoir(field)
    lines = [
        template[: template.index("[schedule]")],
        template[template.index("[economics]") : template.index("[objectives]")],
        f"[objectives]\norder = {['npv', 'npctc'] if gammas else ['npv']}",
        f"[schedule]\nsteps = {len(field.step_days)}\nstep_days = {list(field.step_days)}",
        f"[realizations]\ncount = {realizations}",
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
    return "\n".join(lines)


def proxy_task(
    name: str | Field, start: str = "infeasible", realizations: int = 1, gammas: bool = False
) -> ProxyTask:
    """One of FIELDS. With `gammas`, NPCTC follows NPV."""
    field = FIELDS[name] if isinstance(name, str) else name
    with tempfile.TemporaryDirectory() as folder:
        proxy.write(Path(folder))
        path = Path(folder, "study.toml")
        path.write_text(_study_text(field, start, realizations, gammas, path.read_text()))
        study = load_study(path)
    from_rates = np.array([_FROM_RATES[series] for series in series_names(study.definition)])
    return ProxyTask(study.problem(), field, from_rates)
