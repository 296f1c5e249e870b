"""The package as a user gets it: built from git, installed elsewhere, and run on Flow."""

import json
import os
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[1]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode in (0, 3), done.stdout + done.stderr  # 3: not feasible yet
    return done.stdout


def test_a_wheel_built_from_a_git_url_runs_the_main_job(tmp_path):
    pytest.importorskip("opm.simulators")
    if not (CHECKOUT / ".git").exists():
        pytest.skip("not a git checkout")
    pip = (sys.executable, "-m", "pip")
    source = f"git+{CHECKOUT.as_uri()}"
    run(*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source)
    venv.create(tmp_path / "env")
    python = tmp_path / "env" / "bin" / "python"
    run(*pip, "--python", python, "install", "--no-deps", *tmp_path.glob("hpcopt-*.whl"))
    # The dependencies are borrowed. A folder named in a .pth file brings no editable install along.
    (packages,) = (tmp_path / "env").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    elsewhere = {"cwd": tmp_path, "env": {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}}
    assert str(packages) in run(python, "-c", "import hpcopt; print(hpcopt.__file__)", **elsewhere)

    hpcopt = python.with_name("hpcopt")
    for template in ("proxy", "compositional", "co2-eor"):
        run(hpcopt, "init", template, "--template", template, **elsewhere)
    run(hpcopt, "run", "co2-eor", "--max-simulations", "4", **elsewhere)
    status = json.loads(run(hpcopt, "status", "co2-eor/run", "--json", **elsewhere))
    assert (status["state"], status["simulations"]["failed"]) == ("finished", 0)
    assert status["stages"][0]["best"]["npv"] > 1e9
    assert "<svg" in (tmp_path / "co2-eor" / "run" / "report.html").read_text()
