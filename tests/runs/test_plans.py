"""Plans of Python models whose best is known, through the functions that users call."""

import itertools
import json

import numpy as np
import pytest
from support.studies import hpcopt as command

import hpcopt
from hpcopt.errors import InputError
from hpcopt.optimize.plan_space import Rigs
from hpcopt.report.facts import facts
from hpcopt.runs.view import RunView
from hpcopt.study.load import load_study

# Each well gives a steady rate from the day on which it opens.
MODEL = """
import numpy as np

RATES = dict(A=10, B=60, C=30, D=5, E=45, F=20)


def simulate(case):
    ends = np.cumsum(case.step_days)
    opens = case.drilling.items()
    oil = sum(RATES[w] * np.clip((ends - day) / case.step_days, 0, 1) for w, day in opens)
    size, kind = case.parameters.get("SIZE", 3), case.parameters.get("KIND", "b")
    oil = oil + 50 - (size - 3) ** 2 + {"a": 0, "b": 9, "c": 4}[kind]
    oil = oil * (1 + 0.1 * case.realization)
    choke = case.controls.get("P", 1.0)
    return {"FOPR": oil * choke + 0 * ends, "FWPR": (len(case.drilling) + size) * choke + 0 * ends}


def profit(rates, step_days, parameters):
    return rates["FOPR"] @ step_days - 2000 * parameters["SIZE"]
"""
HEAD = """units = "metric"
[simulator]
kind = "python"
function = "model.py:simulate"
[schedule]
dates = [2030-01-01, 2031-01-01, 2032-09-27]
[economics]
oil_price = 1
"""
DRILLING = '[drilling]\nwells = ["A", "B", "C", "D", "E", "F"]\ndays = 100\n'
PARAMETERS = '[[parameters]]\nname = "SIZE"\nbounds = [0, 8]\ninitial = 7\n'
PARAMETERS += '[[parameters]]\nname = "KIND"\nchoices = ["a", "b", "c"]\n'


def study(folder, text):
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(HEAD + text)
    return folder / "study.toml"


def run(folder, text, budget, **options):
    found = hpcopt.run(study(folder, text), max_simulations=budget, workers=1, **options)
    return found["stages"][0]["best"]


def test_the_best_wells_go_first_and_one_that_does_not_pay_is_left_out(tmp_path):
    best = run(tmp_path, f'{DRILLING}cost = 4000\noptional = ["C", "D"]\nafter = {{E = "F"}}\n', 48)
    assert [each["well"] for each in best["drilling"]] == list("BFECA")
    assert best["npv"] == pytest.approx(
        59e3 + 60 * 900 + 20 * 800 + 45 * 700 + 30 * 600 + 10 * 500 - 5 * 4000
    )
    plans = hpcopt.open_run(tmp_path / "run").opens_day.fillna(-1).values
    assert len(np.unique(plans, axis=0)) == len(plans)
    command("export", tmp_path / "run")
    assert "Drilling ($)" in (tmp_path / "run/export/npv_cash_flow.csv").read_text()
    assert (
        json.loads((tmp_path / "run/store.zarr/zarr.json").read_text())["attributes"][
            "format_version"
        ]
        == 2
    )


def test_a_function_prices_a_parameter_and_a_limit_holds_it(tmp_path):
    own = '[objectives]\norder = "profit"\nfunctions = {profit = "model.py:profit"}\n'
    best = run(tmp_path / "a", PARAMETERS + own, 40)
    assert best["parameters"] == {"SIZE": pytest.approx(2, abs=0.1), "KIND": "b"}
    limit = '[[constraints]]\nquantity = "FWPR"\nmax = 1.5\n'
    best = run(tmp_path / "b", PARAMETERS + own + limit, 30, from_run=tmp_path / "a/run")
    assert best["feasible"]
    assert best["parameters"]["SIZE"] == pytest.approx(1.5, abs=0.1)


@pytest.mark.parametrize(
    "more",
    [
        "[realizations]\ncount = 2\n[optimizer]\nperturbations = 16\n",
        '[optimizer]\nmethod = "stosag"\nperturbations = 2\n',
        '[objectives]\norder = ["npv", "dry"]\nsums = {dry = {FWPT = -1}}\ngamma = 0.9\n',
    ],
)
def test_plans_and_controls_take_turns_and_a_resume_takes_the_same_path(tmp_path, more):
    text = (
        f'{DRILLING}rigs = 2\n[[controls]]\nwells = "P"\ntype ='
        f' "oil_rate"\nbounds = [0.2, 1]\n{more}'
    )
    budget = 160 if "count" in more else 100 if "stosag" in more else 48
    best = run(tmp_path, text, budget)
    assert {each["well"] for each in best["drilling"][:2]} == {"B", "E"}
    assert best["controls"]["P"] == pytest.approx([1, 1], abs=0.02)
    for path in (tmp_path / "run/store.zarr").glob(
        "state*/**/*"
    ):  # so it begins again, over its rows
        if path.is_file() and path.name != "zarr.json":
            path.write_bytes(b"damaged")
    command("repair", tmp_path / "run")
    stored = len(hpcopt.open_run(tmp_path / "run").simulation)
    assert (
        hpcopt.resume(tmp_path / "run", max_simulations=budget, workers=1)["stages"][0]["best"]
        == best
    )
    assert len(hpcopt.open_run(tmp_path / "run").simulation) == stored


def test_a_search_ends_once_every_plan_has_been_tried(tmp_path):
    path = study(tmp_path, '[drilling]\nwells = ["A", "B", "C"]\ndays = 100\nrigs = 2\n')
    found = hpcopt.run(path, workers=1)
    assert found["simulations"]["finished"] == 3
    assert "converged" in found["stages"][0]["reason"]


def test_every_order_gives_a_schedule_that_the_rigs_can_drill():
    random = np.random.default_rng(0)
    for _ in range(20):
        after = np.tril(random.random((5, 5)) < 0.2, -1)
        rigs = Rigs(
            random.integers(1, 90, 5).astype(float),
            np.zeros(5, bool),
            after,
            int(random.integers(1, 4)),
            5,
            1e3,
        )
        for order in itertools.islice(itertools.permutations(range(5)), 0, None, 7):
            opens = rigs.opening(order)
            days = np.arange(0.5, opens.max())[:, None]
            assert ((opens - rigs.days < days) & (days < opens)).sum(axis=1).max() <= rigs.count
            assert all(opens[a] - rigs.days[a] >= opens[b] for a, b in np.argwhere(after))
            assert rigs.allows(opens)
        assert not rigs.allows(rigs.days / 2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (DRILLING.replace("100", "{A = 9}"), "drilling.days: has no value for B"),
        (f'{DRILLING}after = {{A = "B", B = "A"}}', "drilling.after: . before . before"),
        (f'{DRILLING}max_wells = 4\noptional = "A"', "max_wells: is 4, but 5 wells must be"),
        (f'{DRILLING}optional = "G"', 'drilling.optional: no well "G"'),
        (PARAMETERS.replace("= 7", "= 9"), r"parameters\[0\].initial: 9 is outside"),
        (PARAMETERS.replace('"c"', '"c\' /"'), r"parameters\[1\].choices: .* no one value"),
        ('[[positions]]\nwells = "A"', "only a deck's wells can be moved"),
        ("", "controls: is missing"),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        load_study(study(tmp_path, text))


def test_the_report_shows_no_control_of_a_well_that_is_not_there(tmp_path):
    wells = '[drilling]\nwells = ["B", "D"]\ndays = 400\ncost = 9000\noptional = ["D"]\n'
    controls = '[[controls]]\nwells = ["B", "D"]\ntype = "oil_rate"\nbounds = [1, 9]\n'
    run(tmp_path, wells + controls, 20)
    found = facts(RunView(tmp_path / "run"))
    assert [[bool(cell) for cell in row] for row in found["numbers"]["npv"]] == [
        [False, True],
        [False, False],
    ]
    assert "not open</td>" in (tmp_path / "run/report.html").read_text()
