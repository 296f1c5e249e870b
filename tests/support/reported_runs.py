"""Small runs to report on and to export."""

import csv

from support.decks import write_deck
from support.studies import STUDY, hpcopt, write_study

NAME = "<script>alert(1)</script>"
WELLS = {"I1": "$x$", "P1": "<script>", "P2": "=1+1"}


def write_odd_study(folder, more=""):
    """The tiny study with two gammas, and with names that pages and spreadsheets could act on."""
    changes = {f'"{old}"': f'"{new}"' for old, new in WELLS.items()}
    changes['units = "field"'] = f'name = "{NAME}"\nunits = "field"'
    changes['"npctc"]'] = '"npctc"]\ngamma = [0.99, 0.9]'
    study = write_study(folder, changes, more)
    model = (folder / "model.py").read_text()
    for old, new in WELLS.items():
        model = model.replace(f'"{old}"', f'"{new}"')
    (folder / "model.py").write_text(model)
    return study


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def run_on_a_deck(folder, keys=""):
    """The tiny study on a deck, for NPV alone."""
    write_deck(folder)
    changes = {
        'kind = "python"': f'kind = "flow"\n{keys}',
        'function = "model.py:simulate"': 'deck = "MODEL.DATA"',
        '["10 MMscf/d", "15 MMscf/d"]': "[1000, 3000]",
        "[1000, 3000]\n\n[[constraints]]": "[1500, 2800]\n\n[[constraints]]",
        '"FWPR"\nmax = 400': '"FOPR"\nmax = 20000',
        "step_days = 180": "step_days = 40",
        '["npv", "npctc"]': '["npv"]',
        "max_simulations = 30": "max_simulations = 8",
    }
    assert all(old in STUDY for old in changes)
    hpcopt("run", write_study(folder, changes), "--workers", 1, "--no-report")
    return folder / "run"
