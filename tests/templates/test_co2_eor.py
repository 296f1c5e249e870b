import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import resfo
from numpy.testing import assert_allclose
from support.half_dome import assert_is_a_real_optimum

import hpcopt
from hpcopt.errors import InputError
from hpcopt.runs.view import RunView
from hpcopt.study.load import load_study
from hpcopt.templates import co2_eor, write_study
from hpcopt.templates.half_dome import half_dome


def simulate(folder, refine=1, controls=None):
    co2_eor.write(folder, refine)
    study = load_study(folder)
    try:
        study.model.check_runnable()
    except InputError as error:
        pytest.skip(str(error))
    (folder / "work").mkdir()
    controls = study.definition.initial if controls is None else controls
    case = replace(study.case(controls, 0), workdir=folder / "work")
    return study.simulator(case).rates


@pytest.fixture(scope="module")
def midpoint(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("co2-eor"))


def test_every_injector_achieves_its_rate_at_the_midpoint(midpoint):
    assert_allclose([midpoint[f"WGIR:I{n}"] for n in range(1, 11)], 12500, rtol=1e-4)


def test_co2_breaks_through_after_a_while(midpoint):
    assert midpoint["FGPR"][0] < 0.01 * 125000
    assert midpoint["FGPR"][-1] > 0.5 * 125000


def test_the_midpoint_breaks_each_limit_in_some_steps_only(midpoint):
    assert 3 <= (midpoint["FLPR"] > 50000).sum() <= 17
    assert 3 <= (midpoint["FWPR"] > 7000).sum() <= 17


def test_each_limit_binds_in_some_steps_of_the_optimum_and_not_in_others(tmp_path):
    rates = simulate(tmp_path, controls=np.loadtxt(Path(__file__).with_name("co2_eor_optimum.txt")))
    assert_is_a_real_optimum(rates, under=1.005, binding=0.99, in_steps=2, slack=0.95)


@pytest.mark.slow
def test_the_search_does_not_stick_at_group_control(midpoint, tmp_path):
    """That gives $6.18 billion. A search from there is under $6.5 billion after these few steps."""
    co2_eor.write(tmp_path)
    text = (study := tmp_path / "study.toml").read_text().partition("[objectives]")[0]
    study.write_text(f'{text}[optimizer]\nverify_step_days = "off"\n')
    hpcopt.run(study, tmp_path / "run", workers=2, max_simulations=14)
    assert RunView(tmp_path / "run").best[0].objectives["npv"] > 6.7e9


def test_a_finer_grid_is_the_same_field(midpoint, tmp_path):
    fine = simulate(tmp_path, refine=2)
    assert "48 16 4 /" in (tmp_path / "MODEL.DATA").read_text()
    assert fine["FOPR"].sum() == pytest.approx(midpoint["FOPR"].sum(), rel=0.15)


@pytest.mark.skipif(not shutil.which("flow"), reason="no flow executable")
def test_flow_runs_the_deck_as_it_is_to_the_studys_midpoint(midpoint, tmp_path):
    co2_eor.write(tmp_path)
    subprocess.run(["flow", "MODEL.DATA", "--threads-per-process=1"], cwd=tmp_path, check=True)
    names = [
        name.decode().strip() for name in dict(resfo.read(tmp_path / "MODEL.SMSPEC"))["KEYWORDS"]
    ]
    last = dict(zip(names, dict(resfo.read(tmp_path / "MODEL.UNSMRY"))["PARAMS  "], strict=True))
    assert last["TIME"] == 3600
    assert last["FOPT"] == pytest.approx(180 * midpoint["FOPR"].sum(), rel=0.005)


def test_the_files_are_the_same_each_time(tmp_path):
    written = []
    for folder in (tmp_path / "a", tmp_path / "b"):
        co2_eor.write(folder)
        written.append({path.name: path.read_bytes() for path in folder.iterdir()})
    assert written[0] == written[1]
    assert set(written[0]) == {"study.toml", "MODEL.DATA", "GRID.INC"}


@pytest.mark.parametrize("refine", [0, 11])
def test_a_refinement_out_of_range_is_refused(tmp_path, refine):
    with pytest.raises(InputError, match="from 1 to 10"):
        write_study(tmp_path, None, None, refine)


@pytest.mark.parametrize("refine", [1, 2, 3])
def test_wells_have_a_column_each_and_injectors_stand_below_producers(refine):
    dome = half_dome(refine, cells=co2_eor.CELLS)
    assert len({(well.i, well.j) for well in dome.wells}) == 30
    depths = [dome.depth[0, well.j, well.i] for well in dome.wells]
    assert [well.injector for well in dome.wells] == [True] * 10 + [False] * 20
    assert min(depths[:10]) > max(depths[10:])
