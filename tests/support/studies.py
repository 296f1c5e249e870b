"""A tiny study on a Python model, and ways to drive the real command line on it."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

# Each call appends a line to calls.txt. Files beside the model, which are not part of it, steer it.
MODEL = """
import hashlib, time
from pathlib import Path
import numpy as np

HERE = Path(__file__).parent


def simulate(case):
    gas, bhp = case.controls["I1"], np.array([case.controls["P1"], case.controls["P2"]])
    key = hashlib.sha1(gas.tobytes() + bhp.tobytes() + bytes([case.realization])).hexdigest()
    with open(HERE / "calls.txt", "a") as calls:
        calls.write(key + "\\n")
    if (HERE / "seconds").exists():
        time.sleep(float((HERE / "seconds").read_text()))
    if (HERE / "broken").exists():
        print("licence server says no")
        raise RuntimeError("no licence")
    swept = np.cumsum(gas) / 40000
    liquid = (3500 - bhp) * np.array([[1.0], [0.7]]) * (1 + 0.1 * case.realization)
    cut = 0.05 + 0.3 * (1 - bhp / 3500) ** 2
    oil = (liquid * (1 - cut)).sum(axis=0) * (1 + 0.2 * np.sqrt(swept))
    # EXTRA
    return {"FOPR": oil, "FWPR": (liquid * cut).sum(axis=0), "FGPR": gas * swept**2, "FGIR": gas}
"""

STUDY = """
units = "field"

[simulator]
kind = "python"
function = "model.py:simulate"

[schedule]
steps = 3
step_days = 180

[[controls]]
wells = ["I1"]
type = "gas_injection"
bounds = ["10 MMscf/d", "15 MMscf/d"]

[[controls]]
wells = ["P1", "P2"]
type = "bhp"
bounds = [1000, 3000]

[[constraints]]
quantity = "FWPR"
max = 400

[economics]
oil_price = 82
water_production_cost = 5
co2_injection_cost = 10
co2_production_cost = 47
co2_credit = 35
discount_rate = 0.1

[objectives]
order = ["npv", "npctc"]

[optimizer]
perturbations = 4
max_simulations = 30
"""


def write_study(folder, changes=None, more="", extra_code=""):
    """The tiny study, with `changes` (old text to new), `more` TOML, and code in its model."""
    text = STUDY
    for old, new in (changes or {}).items():
        assert old in text, old
        text = text.replace(old, new)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(MODEL.replace("# EXTRA", extra_code))
    (folder / "study.toml").write_text(text + more, encoding="utf-8")
    return folder / "study.toml"


def command(*arguments):
    return [sys.executable, "-m", "hpcopt", *map(str, arguments)]


def hpcopt(*arguments, code=0, **options):
    """Run a command to its end, and hold it to its exit code and to showing no traceback."""
    done = subprocess.run(command(*arguments), capture_output=True, text=True, **options)
    assert done.returncode == code, done.stdout + done.stderr
    assert "Traceback" not in done.stdout + done.stderr
    return done


class Child(subprocess.Popen):
    """Killed if its `with` block fails. `Popen` would wait for it, past the test's time limit."""

    def __exit__(self, failure, *details):
        if failure:
            self.kill()
        super().__exit__(failure, *details)


def start(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return Child(command(*arguments), **pipes, **options)


def status(run):
    return json.loads(hpcopt("status", run, "--json").stdout)


def best_controls(run):
    return [stage["best"]["controls"] for stage in status(run)["stages"]]


def calls(study):
    """A key for the controls of each simulation that began."""
    path = Path(study).with_name("calls.txt")
    return path.read_text().split() if path.exists() else []


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def in_ci():
    return os.environ.get("CI", "").lower() == "true"
