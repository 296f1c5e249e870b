import numpy as np
import pytest
from support.studies import write_study

from hpcopt import InputError, templates
from hpcopt.study.load import load_study

GAS = 'bounds = ["10 MMscf/d", "15 MMscf/d"]'
LINEAR = '\n[[linear_constraints]]\nkind = "{}"\nwells = {}\n{}\n'


def test_all_faults_are_listed_together(tmp_path):
    faults = {
        "[1000, 3000]": '["1000 stb/d", 3000]',
        "discount_rate = 0.1": "discount_rate = 10",
        '"FWPR"': '"FWRP"',
        '["P1", "P2"]': '["P1", "P2", "p1"]',
        "perturbations": "perturbatoins",
        GAS: "bounds = [15000, 10000]",
    }
    with pytest.raises(InputError) as caught:
        load_study(write_study(tmp_path, faults, "[clutser]\n"))
    for words in [
        'study.toml: clutser: unknown key. Did you mean "cluster"?',
        "controls[0].bounds: the low bound 15000 is above the high bound 10000.",
        'controls[1].bounds: "stb/d" is a liquid rate, but a pressure is needed.',
        'controls[1].wells: "P1" is controlled twice',
        'constraints[0].quantity: "FWRP" is not a known',
        'Did you mean "FWPR"?',
        "economics.discount_rate: 10 is 1000% a year. For 10%, write 0.1.",
        'optimizer.perturbatoins: unknown key. Did you mean "perturbations"?',
    ]:
        assert words in str(caught.value)


@pytest.mark.parametrize(
    ("changes", "more", "words"),
    [
        ({"model.py": "modle.py"}, "", 'simulator.function: no file .*Did you mean "model.py"'),
        ({":simulate": ":simulated"}, "", 'no function "simulated".*Did you mean "simulate"'),
        ({'"python"': '"pyhton"'}, "", 'simulator.kind.*Did you mean "python"'),
        ({'units = "field"': ""}, "", "units: is missing"),
        ({"[schedule]": "[schedule"}, "", r"not valid TOML.*line 8"),
        ({"= 0.1": "= 0,1"}, "", "discount_rate = 0,1\n.*decimal point"),
        ({"= 0.1": "= 10%"}, "", "between quotes"),
        ({"steps = 3": "steps = 3000000"}, "", "schedule.steps: should be less than or equal to"),
        ({"step_days = 180": "step_days = [1, 2]"}, "", "2 lengths, but schedule.steps is 3"),
        ({"step_days = 180": "step_days = 0"}, "", "longer than 0"),
        ({"[1000, 3000]": "[1000, inf]"}, "", r"controls\[1\].bounds\[1\].*finite"),
        ({"[1000, 3000]": "[1000, 3000]\ninitial = 500"}, "", "initial: 500 is outside"),
        ({"[1000, 3000]": "[1000, 3000]\nsteps = [1, 3]"}, "", '"P1" has no control in step 2'),
        ({'["P1", "P2"]': '["P*"]'}, "", "is a pattern, but model.py lists no wells"),
        ({"max = 400": "max = 0"}, "", r"constraints\[0\].scale: is needed"),
        ({"max = 400": "max = 400\nmin = 500"}, "", "min is above max"),
        ({"max = 400": ""}, "", "needs min, max or both"),
        ({"co2_credit = 35": ""}, "", "npctc is always 0"),
        ({"oil_price = 82": "oil_price = [1, 2]"}, "", "2 values, but there are 3 steps"),
        ({"oil_price = 82": 'oil_price = "82 $/Mscf"'}, "", "is a gas volume"),
        ({"oil_price = 82": "oil_price = 82\nco2_density = 1.86"}, "", "not a gas at the surface"),
        ({'"npctc"]': '"npctc"]\ngamma = [99]'}, "", r"objectives.gamma\[0\]"),
        ({}, "[realizations]\ncount = 3\nweights = [1, 2]", "2 weights for 3 realizations"),
        ({}, '[realizations]\nfolders = ["r-*"]', "realizations.folders: no file"),
        ({}, LINEAR.format("sum", '"I1"', "max = 5"), "can never hold"),
        ({}, LINEAR.format("sum", '["I1", "P1"]', "max = 5"), "Choose one with `type`"),
        (
            {"steps = 3": "steps = 1000", '"P2"': str([f"W{i}" for i in range(60)])[1:-1]},
            "",
            "limit",
        ),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, changes, more, words):
    with pytest.raises(InputError, match=words):
        load_study(write_study(tmp_path, changes, more))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_saved_on_windows_in_capitals_is_the_same_study(tmp_path, encoding):
    clean = load_study(write_study(tmp_path, more="# 25 °C"))
    text = clean.path.read_text().replace("\n", "\r\n")
    for word in ("[economics]", "oil_price", '"bhp"', '"field"', '"npv"', "[[controls]]", "kind"):
        text = text.replace(word, word.upper())
    clean.path.write_bytes(text.replace("FWPR", "fwpr").encode(encoding))
    assert load_study(clean.path).definition == clean.definition


def test_a_well_alternates_water_and_gas_on_its_cycle(tmp_path):
    water = '[[controls]]\nwells = "I1"\ntype = "water_injection"\nbounds = [0, 800]\n'
    changes = {"steps = 3": "steps = 5", GAS: GAS + "\ncycle = {on = 2, off = 1}"}
    study = load_study(write_study(tmp_path, changes, water + "cycle = {on=1, off=2, offset=2}"))
    well = study.definition.wells[0]
    assert [kind[0] for kind in well.types] == list("ggwgg")
    assert well.initial == (12500, 12500, 400, 12500, 12500)


def test_a_table_sets_bounds_for_each_well_and_step_and_equal_ones_fix_a_control(tmp_path):
    path = write_study(tmp_path, {"[1000, 3000]": '[1000, [3000, 2800, 2600]]\ntable = "b.csv"'})
    (tmp_path / "b.csv").write_text("Limits\n\nWell;Step;Low;High\np2;;1200,5;\nP2;3;1500;1500\n")
    study = load_study(path)
    assert study.definition.low[1:].tolist() == [[1000] * 3, [1200.5, 1200.5, 1500]]
    assert study.definition.high[1:].tolist() == [[3000, 2800, 2600], [3000, 2800, 1500]]
    assert len(study.problem().start) == 8
    assert study.definition.denormalize(np.ones(8))[2].tolist() == [3000, 2800, 1500]


def test_constraints_are_scaled_by_their_limit_or_their_scale(tmp_path):
    zero = '[[constraints]]\nquantity = "FOPR"\nmin = 0\nscale = 50\nsteps = 2\n'
    problem = load_study(write_study(tmp_path, more=zero)).problem()
    outputs = np.repeat([25.0, 500.0, 0.0, 0.0], 3)  # oil, water, CO2 in, CO2 out
    values = problem.constraints @ outputs + problem.offsets
    assert values == pytest.approx([-0.25, -0.25, -0.25, 0.5])


def test_realization_folders_are_in_natural_order_and_weights_skip_the_holdout(tmp_path):
    for number in (10, 2, 1):
        (tmp_path / f"r-{number}").mkdir()
        (tmp_path / f"r-{number}" / "perm.txt").write_text(str(number))
    more = '[realizations]\nfolders = "r-*"\nweights = [1, 5, 3]\nholdout = [1]'
    study = load_study(write_study(tmp_path, more=more))
    assert [files["perm.txt"].read_text() for files in study.replacements] == ["1", "2", "10"]
    assert study.definition.realizations.numbers == (0, 2)
    assert study.definition.realizations.weights == (0.25, 0.75)


def test_a_column_that_may_be_a_bound_is_not_passed_over(tmp_path):
    path = write_study(tmp_path, {"[1000, 3000]": '[1000, 3000]\ntable = "b.csv"'})
    (tmp_path / "b.csv").write_text("well,low,ceiling\nP1,1200,2500\n")
    with pytest.raises(InputError, match='unknown column "ceiling"'):
        load_study(path)


def test_each_simulation_gets_a_core_for_each_mpi_rank(tmp_path):
    path = templates.write_study(tmp_path, "co2-eor", None)
    path.write_text(path.read_text().replace('kind = "flow"', 'kind = "flow"\nranks = 4'))
    assert load_study(path).cluster.cores == 4
    path.write_text(path.read_text() + "[cluster]\ncores = 2\n")
    with pytest.raises(InputError, match="cores: is below the simulator's 4 ranks"):
        load_study(path)
