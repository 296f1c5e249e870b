"""Three producers and an injector that share one tank's pressure, as a study on a Python model."""

import numpy as np
from support.optimizing import Run

from hpcopt.study.load import load_study
from hpcopt.study.outputs import Outputs
from hpcopt.study.streams import Streams

# The tank starts at 3,000 psia. P1 gives dry oil, P2 is a fifth water and P3 nearly all water. A
# producer on a rate is held above 1,000 psia, and the injector below 3,600.
MODEL = """
import numpy as np

INDEX, CUT = np.array([4.0, 6.0, 5.0]), np.array([0.0, 0.2, 0.97])
STORAGE, WELLS = 3000.0, ("P1", "P2", "P3")  # stb/psi


def flows(case, step, pressure):
    index, rates = INDEX * (1 + 0.1 * case.realization), []
    for name, j, cut in zip(WELLS, index, CUT):
        kind, value = case.types[name][step], case.controls[name][step]
        most = j * max(pressure - (value if kind == "bhp" else 1000), 0)
        wanted = {{"bhp": np.inf, "liquid_rate": value, "oil_rate": value / (1 - cut)}}[kind]
        rates.append(min(most, wanted))
    size = 1.0 if case.types["I1"][step] == "water_injection" else 0.5
    injected = min(case.controls["I1"][step] * size, 3.0 * max(3600 - pressure, 0))
    return np.array(rates), injected, size, index


def simulate(case):
    pressure, rows = 3000.0, []
    for step, days in enumerate(case.step_days):
        low, high = 0.0, 4000.0
        for _ in range(45):
            middle = (low + high) / 2
            rates, injected, size, index = flows(case, step, middle)
            falling = (pressure - middle) * STORAGE < (rates.sum() - injected) * days
            low, high = (low, middle) if falling else (middle, high)
        pressure, water = middle, size == 1
        row = {{"FPR": pressure, "WBHP:I1": pressure + injected / 3.0}}
        row |= {{"WWIR:I1": injected * water, "WGIR:I1": injected / size * (not water)}}
        for name, rate, cut, j in zip(WELLS, rates * {efficiency}, CUT, index):
            row |= {{f"WOPR:{{name}}": rate * (1 - cut), f"WWPR:{{name}}": rate * cut}}
            row[f"WBHP:{{name}}"] = (pressure - rate / j) * (rate > 0)
        rows.append(row)
    found = {{name: np.array([row[name] for row in rows]) for name in rows[0]}}
    total = lambda keyword: sum(v for name, v in found.items() if name.startswith(keyword))
    field = {{"F" + k[1:]: total(k) for k in ("WOPR", "WWPR", "WWIR", "WGIR")}}
    field |= {{"FGPR": 0 * found["FPR"], "FPR": found["FPR"]}}
    return field | {{name: v for name, v in found.items() if name[:4] in {reported}}}
"""

STUDY = """
units = "field"
[simulator]
kind = "python"
function = "model.py:simulate"
[schedule]
steps = {steps}
step_days = 180
[[controls]]
wells = ["I1"]
{injector}
[[controls]]
wells = ["P1", "P2", "P3"]
{producers}
[economics]
oil_price = 80
water_production_cost = 10
water_injection_cost = 2
co2_credit = 35
discount_rate = 0.1
"""

EVERYTHING = ("WOPR", "WWPR", "WWIR", "WGIR", "WBHP")
LIQUID_LIMIT = '[[constraints]]\nquantity = "FLPR"\nmax = 2000\n'


def controls(kind, low, high, initial=None):
    start = "" if initial is None else f"\ninitial = {initial}"
    return f'type = "{kind}"\nbounds = [{low}, {high}]{start}'


def write_study(
    folder,
    producers='type = "bhp"\nbounds = [1000, 3500]',
    injector='type = "water_injection"\nbounds = [0, 1500]',
    more=LIQUID_LIMIT,
    reported=EVERYTHING,
    steps=5,
    efficiency=1.0,
):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(MODEL.format(reported=reported, efficiency=efficiency))
    text = STUDY.format(steps=steps, injector=injector, producers=producers)
    (folder / "study.toml").write_text(text + more)
    return folder / "study.toml"


def npv_of_dry_oil(rate, steps=5):
    """At `rate` stb/d throughout, and no cost: the most that a limit on the liquid allows."""
    return 80 * rate * 180 * sum(1.1 ** (-180 * step / 365) for step in range(1, steps + 1))


class StudyRun(Run):
    """A study in this process. `change(rates, controls)` makes the rates of its finer steps."""

    def __init__(self, path, change=None, fails=lambda controls: False, **settings):
        self.study = study = load_study(path)
        outputs, streams = Outputs(study.definition), Streams(study.definition)

        def simulate(x, realization, change=lambda rates, controls: rates):
            values = study.definition.denormalize(x)
            rates = change(study.simulator(study.case(values, realization)).rates, values)
            broken = np.nan if fails(values) else 1.0
            return broken * outputs.vector(study.with_functions(rates)), broken * streams.read(
                rates, values
            )

        super().__init__(
            study.problem(),
            study.optimizer.model_copy(update=settings),
            simulate,
            study.definition.gammas,
            finely=lambda x, realization: simulate(x, realization, change),
        )

    def controls(self, stage=0):
        values = self.study.definition.denormalize(self.answer(stage))
        return dict(zip(self.study.definition.well_names, values, strict=True))

    def rates(self, stage=0):
        values = self.study.definition.denormalize(self.answer(stage))
        return self.study.simulator(self.study.case(values, 0)).rates
