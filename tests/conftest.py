import os
import tempfile

import pytest

# Before numpy loads: tests run side by side, and BLAS threads would only fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


# These start processes by the hundred, or daemons. `make test` leaves them to `make test-slow`.
SLOW = ("slurm/", "execution/", "runs/", "report/", "commands/", "templates/", "test_install.py")
# And these optimize for long.
SLOW += (
    "optimize/causal/",
    "optimize/test_a",
    "optimize/test_verification.py",
    "blackbox/test_optima.py",
)
SLOW += ("loop/", "simulators/darts/solver/", "study/test_objectives.py")
# These share runs, which each process would otherwise make for itself.
SHARING = ("report/", "runs/test_from_another_run.py")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        path = item.nodeid.removeprefix("tests/")
        if path.startswith(SLOW):
            item.add_marker(pytest.mark.slow)
        if path.startswith(SHARING):
            item.add_marker(pytest.mark.xdist_group(path.partition("/")[0]))


@pytest.fixture(autouse=True, scope="session")
def private_mpi_folder():
    """Flows that start together race to make Open MPI's shared folder. The loser dies silently."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("OMPI_MCA_orte_tmpdir_base", folder)
        yield
