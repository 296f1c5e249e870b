import pytest
from support.browser import Visit, chromium
from support.reported_runs import run_on_a_deck, write_odd_study
from support.studies import hpcopt, write_study


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def visit(browser):
    """Opens an address, or a run's report."""
    visits = []

    def open_page(place):
        address = place if isinstance(place, str) else (place / "report.html").as_uri()
        visits.append(Visit(browser, address))
        return visits[-1]

    yield open_page
    for each in visits:
        each.page.close()


@pytest.fixture(scope="session")
def sweep(tmp_path_factory):
    """With the report that it wrote as it ended. No test changes it."""
    study = write_odd_study(tmp_path_factory.mktemp("sweep"))
    hpcopt("run", study, "--workers", 1)
    return study.with_name("run")


@pytest.fixture(scope="session")
def ensemble(tmp_path_factory):
    """Five realizations, of which the second always fails."""
    study = write_study(
        tmp_path_factory.mktemp("ensemble"),
        {'["npv", "npctc"]': '["npv"]', "max = 400": 'max = 700\nholds = "all"'},
        "[realizations]\ncount = 5\nmin_success = 4\n",
        'if case.realization == 1: raise RuntimeError("<b>chopped</b>")',
    )
    hpcopt("run", study, "--workers", 1, "--no-report")
    return study.with_name("run")


@pytest.fixture(scope="session")
def deck_run(tmp_path_factory):
    return run_on_a_deck(tmp_path_factory.mktemp("deck"))
