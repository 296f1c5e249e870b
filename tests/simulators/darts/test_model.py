import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.compositional import FLOOD, MODEL, open_model, plan_and_case

from hpcopt.errors import InputError
from hpcopt.simulators.darts.data_files import read_numbers
from hpcopt.simulators.darts.settings import DartsSettings

LAST_COMPONENT = MODEL[MODEL.rindex("[[fluid.components]]") :]


def request(model, wells=FLOOD, files=None):
    plan, case = plan_and_case(wells)
    return model.bind(plan).request(replace(case, files=files or {}))[1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("porosity", "porosty", 'rock.porosty: unknown key. Did you mean "porosity"'),
        ("porosity = 0.2", "porosity = 20", "rock.porosity: should be from 0 to 1"),
        ("porosity = 0.2", "porosity = 0", "no two neighbouring cells"),
        ("permx = 200", "permx = [1, 2, 3]", "rock.permx: has 3 numbers, but needs 1 or 2 or 20"),
        ("permx = 200", "permx = nan", "rock.permx: needs a number"),
        ("permx = 200", 'permx = "perm.txt"', "rock.permx: no file"),
        ("kv_kh = 0.1", "", "rock.permz: is missing"),
        ("dz = 5", "dz = [5, 0]", "grid.dz: should be greater than 0, but number 2 is 0"),
        ("[10, 1, 2]", "[10000, 10000, 2]", "grid.cells: makes 200,000,000"),
        ("i = 10", "i = 11", r"wells\[1\] \(P\): cell \(11, 1, 2\) is outside"),
        ("i = 10", "i = 10, skin = -9", "skin too negative"),
        ("i = 10", 'i = 10, control = "bhp"', "give control and target together"),
        ("i = 10", 'i = 10, control = "gas_injection", target = 1', "not for producers"),
        ('name = "P"', 'name = "i"', 'another well is named "i"'),
        ("temperature = 70", "temperature = 343", "temperature: 343 C is 616 K, outside"),
        ("temperature = 70", 'temperature = "70 bar"', "not one of the scales"),
        ("pressure = 200", 'pressure = "200 ft"', "initial.pressure: .* a pressure is needed"),
        ("density = 1000", "density = 62.4", "62.4 kg/m3 is no water's"),
        ("[0.5, 0.2, 0.3]", "[0.1, 0.2, 0.3]", "water_oil: row 2"),
        ("[[0, 0, 1]", "[[0, 0, 0.9]", r"gas_oil: the first row should be \[0, 0, 1\]"),
        ("fraction = 0.7", "fraction = 0.6", "add up to 0.9"),
        ('name = "CO2"', 'name = "N2"', 'one must be named "CO2"'),
        ("[[0, 0.11,", "[[0, 0.12,", r"interaction\[0\]\[1\]: the table should be symmetric"),
        (", [0.04, 0.1, 0]]", "]", "needs 3 rows of 3"),
        ("[fluid]", "[fluid]\ninjected_gas = { C02 = 1 }", 'no component "C02"'),
        pytest.param(LAST_COMPONENT, LAST_COMPONENT * 6, "has 8, but open-darts takes", id="eight"),
        ("[grid]", "[grid", "not valid TOML"),
    ],
)
def test_a_fault_in_the_model_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"model.toml: .*{message}"):
        open_model(tmp_path, {old: new})


def test_faults_in_different_parts_are_listed_together(tmp_path):
    with pytest.raises(InputError) as caught:
        open_model(tmp_path, {"i = 10": "i = 11", "fraction = 0.7": "fraction = 0.5"})
    assert len(caught.value.problems) == 2


def test_transmissibility_and_well_index_match_a_hand_calculation(tmp_path):
    reservoir = request(open_model(tmp_path)).reservoir
    mesh = reservoir.mesh
    found = dict(zip(map(tuple, mesh.pairs.tolist()), mesh.transmissibility, strict=True))
    assert len(found) == 28
    assert found[0, 1] == pytest.approx(0.008527 * 200 * 100 * 5 / 50, rel=1e-4)
    assert found[0, 10] == pytest.approx(0.008527 * 20 * 100 * 50 / 5, rel=1e-4)
    peaceman = 0.008527 * 2 * np.pi * 200 * 5 / np.log(0.14 * np.hypot(50, 100) / 0.1)
    assert reservoir.wells[1].indices == pytest.approx([peaceman] * 2, rel=1e-4)
    assert mesh.depth[reservoir.wells[1].cells].tolist() == [2002.5, 2007.5]


def test_components_may_come_in_any_order(tmp_path):
    reservoir = request(open_model(tmp_path)).reservoir
    assert reservoir.fluid.names == ("CO2", "C1", "C10")
    assert reservoir.oil.tolist() == [0, 0.3, 0.7]
    assert reservoir.fluid.interaction[0].tolist() == [0, 0.1, 0.11]


def test_a_realization_replaces_a_data_file(tmp_path):
    (tmp_path / "rock").mkdir()
    own, other = tmp_path / "rock" / "poro.txt", tmp_path / "other.txt"
    own.write_text("20*0.2")
    other.write_text("19*0.1 0")
    changes, files = {"porosity = 0.2": 'porosity = "./rock/poro.txt"'}, {"poro.txt": other}
    model = open_model(tmp_path, changes, [{}, files])
    assert set(model.files) == {tmp_path / "model.toml", own, other}
    assert request(model, files=files).reservoir.mesh.pore_volume.tolist() == [2500] * 19
    with pytest.raises(InputError, match=r'"pro\.txt" does not name one of the data files'):
        open_model(tmp_path, changes, [{"pro.txt": other}])


def test_a_well_outside_the_study_keeps_its_own_control_or_is_shut_with_a_note(tmp_path):
    injector = {"I": FLOOD["I"]}
    own = open_model(tmp_path, {"i = 10": 'i = 10, control = "bhp", target = "12 MPa"'})
    assert request(own, injector).controls[1][1].target == 120
    shut = open_model(tmp_path)
    assert request(shut, injector).controls[1][1].target == 0
    assert shut.notes(plan_and_case(injector)[0])[-1].endswith("controls them: P.")


def test_all_that_the_model_cannot_do_is_refused_together(tmp_path):
    quantities = ["GOPR:G1", "WTHP:P", "max(WWCT:P)", "FNIT", "FPR"]
    plan, _ = plan_and_case({"I": ("bhp", 1), "Q": ("bhp", 1)}, quantities=quantities)
    with pytest.raises(InputError) as caught:
        open_model(tmp_path).bind(replace(plan, start=30.0))
    expected = ["no history", "bhp is not for I", 'no well "Q"', "GOPR:G1", "WTHP:P"]
    assert all(words in line for words, line in zip(expected, caught.value.problems, strict=True))


def test_without_the_extra_the_message_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "darts", None)
    with pytest.raises(InputError, match=r"pip install '\.\[darts\]'") as caught:
        open_model(tmp_path).check_runnable()
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    (extra,) = project["optional-dependencies"]["darts"]
    assert f"{sys.executable} -m pip install {extra.partition(';')[0]}\n" in str(caught.value)


def test_the_cache_may_move_between_resumes():
    assert (
        DartsSettings(kind="darts", cache="/a").identity() == DartsSettings(kind="darts").identity()
    )


@pytest.mark.parametrize(
    "data",
    [
        b"0.5 0.5 2 30",
        b"-- made by hand\r\nPERMX\r\n 2*0.5 2\r\n 3.0D1/\r\n",
        "0.5\t.5\n2\t3e1 # last\n".encode("utf-16"),
        b'\xef\xbb\xbfpermx\n"0.5",0.5\n\n2;30\n',
    ],
)
def test_data_files_are_read_as_people_save_them(tmp_path, data):
    (tmp_path / "data").write_bytes(data)
    assert read_numbers(tmp_path / "data", 4).tolist() == [0.5, 0.5, 2, 30]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5 0,5 2 30", "write decimals with a point"),
        ("1 2\n3 n/a", 'data:2: "n" is not a number'),
        ("nan 1 2 3 4", '"nan" is not a number'),
        ("1 2 3 1e999", '"1e999" is not a number'),
        ("PORO\n4*1 /\nPERMX\n4*2 /", 'data:3: "PERMX" follows the closing slash'),
        ("999999999*1", "999,999,999 numbers, but 4 are needed"),
    ],
)
def test_a_bad_data_file_is_named_with_its_fault(tmp_path, text, message):
    (tmp_path / "data").write_text(text)
    with pytest.raises(InputError, match=message):
        read_numbers(tmp_path / "data", 4)
