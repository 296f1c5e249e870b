"""The manual's examples run, its links lead somewhere, and it names every key of a study."""

import re
import tomllib
from pathlib import Path

import pytest

from hpcopt.execution.settings import ClusterSettings
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.study import settings
from hpcopt.study.load import load_study
from hpcopt.templates import write_study

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_toml_is_valid(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
    assert all(tomllib.loads(block) for block in blocks(page, "toml"))


def test_the_example_study_fits_the_template(tmp_path):
    study = write_study(tmp_path, "co2-eor", None)
    study.write_text(blocks(ROOT / "docs" / "study.md", "toml")[0])
    assert load_study(study).definition.free.sum() == 600


def test_the_example_of_minimize_gives_what_it_says():
    names = {}
    exec(blocks(ROOT / "docs" / "python.md", "python")[-1], names)
    assert [*names["result"].x, names["result"].fun] == pytest.approx([0.5, 1.5, 0.5], abs=5e-3)


@pytest.mark.parametrize(
    ("page", "tables"),
    [
        ("study.md", [settings.Schedule, settings.Controls, settings.Constraint]),
        ("study.md", [settings.LinearConstraint]),
        ("economics.md", [settings.Economics, settings.Objectives]),
        ("realizations.md", [settings.Realizations]),
        ("method.md", [OptimizerSettings]),
        ("slurm.md", [ClusterSettings]),
    ],
)
def test_every_key_is_documented(page, tables):
    text = (ROOT / "docs" / page).read_text()
    assert [key for table in tables for key in table.model_fields if f"`{key}`" not in text] == []
