"""Small runs to report on and to export."""

import csv

from support.studies import write_study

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
