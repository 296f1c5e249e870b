"""Whatever the regime, the answer holds and is near the known optimum.

The tank's best schedule takes dry oil at the limit on liquid. Its finer time steps give up to 4%
more, and its peaks lie 3% above its averages, so that much of the optimum is lost.
"""

import itertools

import numpy as np
import pytest
from support import one_tank
from support.one_tank import StudyRun, controls, npv_of_dry_oil

from hpcopt.optimize.methods import resolve_auto
from hpcopt.optimize.problem import Role
from hpcopt.optimize.serialize import from_plain, to_plain

MORE = np.array([1.04, 1.0, 1.02])
AXES = {
    "wells": (True, False),
    "realizations": (1, 3, 30),
    "wide": (False, True),
    "verified": (False, True),
    "peak": (False, True),
    "long": (False, True),
}
# Half of all cases, in which every two values of two axes still meet.
GRID = [
    dict(zip(AXES, values, strict=True))
    for values in itertools.product(*AXES.values())
    if (values[0] + values[2] + values[3] + (values[1] == 3)) % 2 == 0
]


def name(case):
    return "-".join(
        f"{key}={value}" if key == "realizations" else key for key, value in case.items() if value
    )


def finer(rates, values):
    return {key: series * MORE if "PR" in key[2:8] else series for key, series in rates.items()}


def study(folder, case):
    limit = one_tank.LIQUID_LIMIT + ('on = "peak"\n' if case["peak"] else "")
    path = one_tank.write_study(
        folder,
        producers=controls("liquid_rate", 0, 2500, 900),
        more=f"{limit}[realizations]\ncount = {case['realizations']}\n",
        reported=one_tank.EVERYTHING if case["wells"] else (),
        steps=3,
    )
    with path.with_name("model.py").open("a") as model:
        model.write(
            "\n\naverages = simulate\n\n\ndef simulate(case):\n    rates = averages(case)\n"
            "    return rates | {'max(FLPR)': 1.03 * (rates['FOPR'] + rates['FWPR'])}\n"
        )
    return path


@pytest.mark.parametrize("case", GRID, ids=name)
def test_the_answer_holds_and_is_near_the_optimum(tmp_path, case):
    members = min(case["realizations"], 5)
    budget = (25 if case["wells"] and not case["wide"] else 110) + 22 * (members - 1)
    budget = (2 if case["long"] else 1) * budget + 6 * case["realizations"]
    run = StudyRun(
        study(tmp_path, case),
        finer,
        max_simulations=budget,
        verify_step_days=10.0 * case["verified"],
    )
    if case["wide"]:
        auto = run.settings.model_copy(update={"perturbations": "auto"})
        run.settings = resolve_auto(auto, 24, case["realizations"])
    while run.state.batch is not None:
        run.round()
        run.state = from_plain(to_plain(run.state))

    (stage,) = run.results
    assert stage.simulations == len(run.history.controls) <= budget
    assert (stage.best.simulations >= 0).all()
    outputs = run.history.outputs[stage.best.simulations].mean(axis=0)
    assert (run.problem.constraints @ outputs + 1).min() >= -1e-3
    assert stage.best.objectives[0] == pytest.approx(run.problem.objectives[0] @ outputs)
    if case["verified"]:
        fine = run.history.outputs[stage.verdict.point.simulations].mean(axis=0)
        assert (run.problem.constraints @ fine + 1).min() >= -1e-2
    else:
        assert not any((batch.role == Role.VERIFICATION).any() for batch in run.batches)
    optimum = (
        npv_of_dry_oil(2000, steps=3)
        / (1.03 if case["peak"] else 1)
        / (1.019 if case["verified"] else 1)
    )
    assert stage.best.objectives[0] > (0.98 if case["long"] else 0.95) * optimum
