import base64
import io
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.image import imread
from support.decks import needs_wheel
from support.reported_runs import NAME, WELLS
from support.studies import hpcopt, status, write_study

from hpcopt.commands.report import report_run
from hpcopt.formats.display import money
from hpcopt.report.document import write_report
from hpcopt.report.facts import facts
from hpcopt.report.figures import canvas
from hpcopt.report.figures.constraints import constraints
from hpcopt.report.figures.convergence import convergence
from hpcopt.report.figures.front import front
from hpcopt.report.limits import limit_rows
from hpcopt.report.maps import kept_map
from hpcopt.report.optima import compared, optima
from hpcopt.runs.create import create_run
from hpcopt.runs.view import RunView
from hpcopt.study.load import load_study

MANY_WELLS = """
units = "metric"
simulator = {{kind = "python", function = "model.py:simulate"}}
schedule = {{step_days = [30, 90]}}
controls = [
  {{wells = {injectors}, type = "gas_injection", bounds = [1e5, 4e5], steps = [1]}},
  {{wells = {injectors}, type = "water_injection", bounds = [100, 400], steps = [2]}},
  {{wells = {producers}, type = "bhp", bounds = [80, 200]}},
]
constraints = [{{quantity = "WOPR:*P*", max = 100}}]
linear_constraints = [{{kind = "total", wells = "INJ*", type = "water_injection", max = 1.35e6}}]
economics = {{oil_price = 500}}
"""
MANY_WELLS_MODEL = """
def simulate(case):
    return {f"WOPR:{well}": 250 - bhp for well, bhp in case.controls.items() if "P" in well}
"""


def copied(run, folder):
    return shutil.copytree(run, folder / "moved")


def test_a_run_ends_with_a_report_that_gives_the_answer(sweep, visit):
    report, stages = visit(sweep), status(sweep)["stages"]
    assert (report.errors, report.hosts) == ([], set())
    assert "Run finished" in report.text("header")
    answer = report.text("#result")
    # By hand: 12,500 Mscf/d at 0.0526 t/Mscf and $35/t, in three steps of 180 days at 10%.
    credit = sum(12500 * 0.0526 * 35 * 180 / 1.1 ** (day / 365) for day in (180, 360, 540))
    assert money(credit) in answer
    for stage in stages:
        best = stage["best"]
        assert money(best["npv"]) in answer
        assert f"{money(best['npctc'])} {best['npctc'] / credit - 1:+.1%}" in answer
        assert f"{best['co2_stored_tonnes']:,.0f} t" in answer
        assert stage["reason"][1:] in answer
    assert "All hold" in answer
    assert all(words in report.text("#cost") for words in ("Core-hours", "utilization"))


def test_figures_have_units_and_are_saved_as_files(sweep, visit):
    report = visit(sweep)
    for figure, labels in {
        "convergence_npv": ["Iterations", "Simulations", "NPV ($ million)", "Worst violation (%)"],
        "convergence_npctc": ["NPCTC ($ million)", "Lower bound on NPV"],
        "schedule_npctc_gamma_0p9": ["Mscf/d", "psia", "Time (days)"],
        "limits_npv": ["FWPR (stb/d)", "Limit"],
        "front": ["NPV ($ million)", "NPCTC ($ million)"],
    }.items():
        assert set(labels) <= set(report.labels(f"#{figure}"))
        assert labels[0] in (sweep / "figures" / f"{figure}.svg").read_text()


def test_names_stay_text_in_the_report(sweep, visit):
    report = visit(sweep)
    assert report.text("h1") == NAME
    assert report.page.title().startswith(NAME)
    assert set(WELLS.values()) <= set(report.labels("#schedule_npv"))
    assert report.page.locator("script").count() == 0


def test_the_heat_map_is_darker_where_the_control_is_higher(sweep, visit):
    source = visit(sweep).page.locator("#schedule_npv image >> nth=2").get_attribute("xlink:href")
    pixels = imread(io.BytesIO(base64.b64decode(source.partition(",")[2])))[::-1, :, :3].sum(axis=2)
    height, width = pixels.shape
    cells = pixels[np.ix_([height // 4, 3 * height // 4], [width // 6, width // 2, 5 * width // 6])]
    controls = status(sweep)["stages"][0]["best"]["controls"]
    pressures = np.array([controls[WELLS["P1"]], controls[WELLS["P2"]]])
    assert np.corrcoef(cells.ravel(), pressures.ravel())[0, 1] < -0.98


def test_the_front_and_the_npv_bounds_are_drawn_where_status_puts_them(sweep):
    view, best = RunView(sweep), [stage["best"] for stage in status(sweep)["stages"]]
    with canvas.drawing():
        points = [line.get_xydata()[0] for line in front(view).axes[0].lines[-3:]]
        npv_panel = convergence(view, 1, ["Iterations"]).axes[1]
    assert 1e6 * np.array(points) == pytest.approx(np.array([[b["npv"], b["npctc"]] for b in best]))
    bounds = [1e6 * line.get_ydata()[0] for line in npv_panel.lines if line.get_ls() == "--"]
    assert bounds == pytest.approx([0.99 * best[0]["npv"], 0.9 * best[0]["npv"]])


def test_a_report_needs_no_study_and_runs_nothing_from_the_run(sweep, tmp_path):
    run = copied(sweep, tmp_path)
    (run / "inputs" / "model.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    (run / "report.html").unlink()
    (run / "figures" / "maps.svg").write_text("of an earlier optimum")
    (run / "figures" / "front_edited.svg").write_text("the user's")
    assert str(run / "report.html") in hpcopt("report", run).stdout
    assert (run / "figures" / "front.pdf").read_bytes().startswith(b"%PDF")
    assert (run / "figures" / "front_edited.svg").exists()
    assert not (run / "figures" / "maps.svg").exists()
    assert not (tmp_path / "ran").exists()


def test_reports_in_threads_neither_heed_nor_change_the_callers_matplotlib(ensemble, tmp_path):
    run = copied(ensemble, tmp_path)
    with mpl.rc_context({"text.usetex": True, "figure.facecolor": "#123456"}):
        before = mpl.rcParams.find_all("text|figure|svg|axes")
        with ThreadPoolExecutor(2) as threads:
            first, _ = threads.map(write_report, [RunView(run), RunView(run)])
        assert mpl.rcParams.find_all("text|figure|svg|axes") == before
    assert "#123456" not in first.read_text()
    assert first.read_text().endswith("</html>")
    assert not list(run.rglob(".*.svg.*"))


def test_a_run_with_no_simulation_yet_has_a_report_that_says_so(tmp_path, visit):
    run = create_run(load_study(write_study(tmp_path)), tmp_path / "run").path
    report_run(run, True, None)
    assert "The run is interrupted" in (text := visit(run).text())
    assert "No schedule has been simulated yet" in text


def test_one_step_and_no_limits_make_a_report_without_a_front(tmp_path, visit, capsys):
    changes = {"steps = 3": "steps = 1", '["npv", "npctc"]': '["npv"]'}
    changes['[[constraints]]\nquantity = "FWPR"\nmax = 400'] = ""
    study = write_study(tmp_path, changes)
    hpcopt("run", study, "--workers", 1, "--max-simulations", 1, "--no-report")
    report_run(tmp_path / "run", True, None)
    assert "gives no grid" in capsys.readouterr().err
    report = visit(tmp_path / "run")
    assert "Same as Initial controls" in report.text("#result")
    assert "None set" in report.text("#result")
    assert report.page.locator("#limits, #pareto").count() == 0
    assert "psia" in report.labels("#schedule_npv")


def test_200_wells_are_all_named_without_overlap_and_broken_limits_are_said(tmp_path, visit):
    injectors, producers = [f"INJ-{i}" for i in range(60)], [f"a/b P{i}" for i in range(140)]
    wells = {"injectors": json.dumps(injectors), "producers": json.dumps(producers)}
    (tmp_path / "study.toml").write_text(MANY_WELLS.format(**wells))
    (tmp_path / "model.py").write_text(MANY_WELLS_MODEL)
    hpcopt("run", tmp_path, "--workers", 1, "--max-simulations", 1, code=3)
    report = visit(tmp_path / "run")
    assert "No schedule that was simulated keeps within the limits" in report.text("#decision")
    assert "110 sm3/dstep 1 100 sm3/d Broken in steps 1-2" in report.text("#limits")
    view = RunView(tmp_path / "run")
    total = limit_rows(view, view.initial)[-1]
    assert (total.value, total.unit, total.verdict) == (60 * 250 * 90, "sm3", "Holds; at the limit")
    assert set(producers) <= set(report.labels("#room_npv"))
    labels = report.labels("#schedule_npv")
    assert [labels.count(name) for name in injectors + producers] == [2] * 60 + [1] * 140
    boxes = report.page.locator("#schedule_npv svg text").evaluate_all(
        "texts => texts.map(t => t.getBoundingClientRect()).map(b => [b.x, b.y, b.right, b.bottom])"
    )
    low, high = np.hsplit(np.array(boxes), 2)
    assert (high - low)[:, 1].min() >= 10  # pixels
    overlap = np.minimum(high[:, None], high) - np.maximum(low[:, None], low)
    assert (overlap > 1).all(axis=2).sum() == len(boxes)  # each only with itself


def test_an_ensemble_has_bands_percentiles_and_its_missing_realizations(ensemble, tmp_path, visit):
    view = RunView(run := copied(ensemble, tmp_path))
    write_report(view)
    report = visit(run)
    assert "missing realization 1," in report.text("#result")
    npvs = [each["npv"] for each in status(run)["stages"][0]["best"]["realizations"]]
    figures = [np.mean(npvs), *np.percentile(npvs, [10, 50, 90], method="hazen")]
    assert " ".join(["4 of 5", *map(money, figures)]) in report.text("#uncertainty td")
    assert all("P10 to P90" in report.labels(figure) for figure in ("#rates", "#limits_npv"))
    assert "<b>chopped</b>" in report.text("#cost pre")
    worst = np.max([rates["FWPR"] for rates in view.best[0].rates.values()], axis=0)
    said = f"in every realization {worst.max():.5g} stb/dstep {worst.argmax() + 1} 700 stb/d"
    assert said in report.text("#limits td")


def test_a_realization_that_the_optimum_lacks_is_left_out_before_as_after(ensemble):
    view = RunView(ensemble)
    best, start = view.best[0], view.initial.by_realization
    kept = {"rates": best.rates, "by_realization": best.by_realization}
    without_worst = {name: {n: each[n] for n in (2, 3, 4)} for name, each in kept.items()}
    view.best[0] = replace(best, missing=[0, 1], **without_worst)
    (_, (mean_before, *_)), _ = facts(view)["percentiles"]
    assert mean_before == pytest.approx(np.mean([start[n]["npv"] for n in (2, 3, 4)]))


@needs_wheel
def test_a_decks_peaks_inside_the_steps_are_drawn(deck_run):
    view = RunView(deck_run)
    with canvas.drawing():
        lines = constraints(view, optima(view)[0]).axes[0].lines
    (peaks,) = (line.get_ydata() for line in lines if line.get_marker() == "^")
    averages = view.best[0].rates[0]["FOPR"]
    assert (peaks >= averages * (1 - 1e-5)).all() and peaks[0] > 1.01 * averages[0]


@needs_wheel
def test_maps_are_simulated_once_and_kept(deck_run, tmp_path, visit):
    run = copied(deck_run, tmp_path)
    assert "Simulating 2 schedules" in hpcopt("report", run, "--maps").stderr
    view = RunView(run)
    for top in (kept_map(view, result) for result in compared(view)):
        # The injector is in the first of 5 x 4 cells, each 400 by 500 ft.
        assert top.wells["I1"] == pytest.approx((200, 250))
        assert top.values.shape == (4, 5) and top.values.argmax() == 0
    write_report(view)
    assert {"I1", "P2", "x (ft)", "Best NPV"} <= set(visit(run).labels("#maps"))

    next((run / "maps").iterdir()).write_bytes(b"torn")
    write_report(view)
    assert "Not yet simulated with grid output" in visit(run).text("#maps figcaption")
