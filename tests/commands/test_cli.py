import json
import os
import pty
import subprocess

import pytest
from support.studies import calls, command, hpcopt, write_study

from hpcopt.templates import write_study as write_template


def test_a_template_is_valid_and_evaluates(tmp_path):
    folder = tmp_path / "my study"
    hpcopt("init", folder, "--template", "proxy")
    plan = hpcopt("check", folder / "study.toml").stdout
    assert "600 to optimize" in plan
    assert "Constraints: 40" in plan
    point = json.loads(hpcopt("evaluate", folder / "study.toml", "--json").stdout)
    assert point["npctc"] == pytest.approx(5.2453e8, rel=1e-4)
    assert point["controls"]["P1"] == [2000.0] * 20
    assert "already has" in hpcopt("init", folder, "--template", "proxy", code=2).stderr


def test_json_is_alone_on_standard_output_whatever_the_model_prints(tmp_path):
    study = write_study(tmp_path, extra_code="print('chatter')")
    (tmp_path / "c.csv").write_text("step,I1,P1,P2\n1,1e4,3e3,3e3\n2,1e4,3e3,3e3\n3,1e4,3e3,3e3\n")
    point = json.loads(hpcopt("evaluate", study, "--controls", tmp_path / "c.csv", "--json").stdout)
    assert (point["feasible"], point["max_violation"]) == (True, 0)
    assert point["npctc"] == pytest.approx(526 * 35 * 180 * (0.954085 + 0.910278 + 0.868483), 1e-5)


def test_check_loads_the_model_and_simulates_nothing(tmp_path):
    study = write_study(tmp_path)
    hpcopt("check", study)
    assert not calls(study)
    (tmp_path / "model.py").write_text("import no_such_library\nsimulate = 1\n")
    assert "No module named 'no_such_library'" in hpcopt("check", study, code=2).stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "stduy.toml"], 'Did you mean "study.toml"'),
        (["run", "study.toml", "--out", "study.toml/run"], "Cannot make"),
        (["status", "."], "is not a run"),
        (["init", "new", "--template", "proxi"], 'Did you mean "proxy"'),
        (["evaluate", ".", "--realizations", "5-1"], "not a number or a range"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(tmp_path, arguments, words):
    write_study(tmp_path)
    assert words in hpcopt(*arguments, code=2, cwd=tmp_path).stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model.py", "study.toml"]


def test_a_terminal_gets_a_table_and_a_watcher_gets_plain_lines(tmp_path):
    study = write_study(tmp_path)
    (tmp_path / "seconds").write_text("0.15")
    ours, theirs = pty.openpty()
    arguments = command("run", study, "--workers", 1, "--no-report")
    run = subprocess.Popen(arguments, stdout=theirs, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    screen, watcher = b"", None
    with pytest.raises(OSError, match="Input/output"):  # how a terminal says that it has closed
        while True:
            screen += os.read(ours, 65536)
            if watcher is None and b"Worst violation" in screen:
                watch = command("status", tmp_path / "run", "--watch")
                watcher = subprocess.Popen(watch, stdout=subprocess.PIPE, text=True)
    os.close(ours)
    assert run.wait() == 0
    assert b" left" in screen
    watched = watcher.communicate(timeout=60)[0]
    assert "worst violation" in watched
    assert "finished." in watched
    assert "\x1b" not in watched


def test_a_study_written_beside_its_deck_moves_with_it_and_spares_the_folder(tmp_path):
    write_template(tmp_path / "field", "co2-eor", None).unlink()
    (tmp_path / "field").chmod(0o775)
    hpcopt("init", ".", "--deck", "MODEL.DATA", cwd=tmp_path / "field")
    moved = (tmp_path / "field").rename(tmp_path / "moved")
    assert moved.stat().st_mode & 0o777 == 0o775
    assert "600 to optimize" in hpcopt("check", moved).stdout
