"""What `check` says of the rounds, the workers and the budget."""

import pytest
from support import one_tank

from hpcopt.commands.check import check_study
from hpcopt.errors import InputError
from hpcopt.runs import outlook
from hpcopt.runs.create import opening_checkpoint
from hpcopt.study.load import load_study


def study(folder, more):
    return load_study(one_tank.write_study(folder, more=one_tank.LIQUID_LIMIT + more))


def said(folder, more):
    return "\n".join(check_study(study(folder, more)))


def test_idle_workers_are_told_with_the_way_out_which_then_fills_them(tmp_path):
    cluster = "[cluster]\nworkers = 32\n"
    assert 'would be idle, with about 4 simulations a round. Set perturbations = "auto"' in said(
        tmp_path, cluster
    )
    wide = said(tmp_path, f'[optimizer]\nperturbations = "auto"\nmax_simulations = 160\n{cluster}')
    assert "about 31 simulations a round, and at most about 7 rounds" in wide
    assert "would be idle" not in wide


def test_no_more_worker_jobs_are_held_than_a_round_can_use(tmp_path):
    asked = study(tmp_path, '[cluster]\nkind = "slurm"\nworkers = 200\nwalltime = "1 h"\n')
    ahead = outlook.of_checkpoint(asked, opening_checkpoint(asked))
    assert outlook.with_usable_workers(asked, ahead).cluster.workers == 10 + 2


def test_the_default_budget_follows_the_ensemble_and_one_that_buys_no_step_is_told(tmp_path):
    ensemble = "[realizations]\ncount = 700\n"
    plan = said(tmp_path, ensemble)
    assert "at most 4,850 simulations" in plan
    assert "buys no step" not in plan
    assert "buys no step" in said(tmp_path, f"{ensemble}[optimizer]\nmax_simulations = 1250\n")


def test_a_study_that_would_run_out_of_memory_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"GB of memory.*a smaller max_simulations"):
        said(tmp_path, "[optimizer]\nmax_simulations = 50000000\n")
