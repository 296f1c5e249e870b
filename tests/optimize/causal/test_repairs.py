"""Repairs on a simulator whose noise, like Flow's, is decided by the controls up to each step."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from support.one_tank import LIQUID_LIMIT, StudyRun, npv_of_dry_oil, write_study

from hpcopt.optimize.causal.local_model import linearize
from hpcopt.optimize.causal.repairs import repairs
from hpcopt.optimize.causal.trial_steps import REPAIR
from hpcopt.optimize.causal.trust_region import merit_change
from hpcopt.optimize.lexicographic import nlp_of
from hpcopt.optimize.verification import verdict

STEPS = 10
# The finer steps give more early on, and the study's own are noisy later.
MORE, NOISE = np.array([1.04, 1.03, 1.02] + [1.01] * 7), np.linspace(0, 0.05, STEPS)


def finer(rates, values):
    return {name: series * MORE if name[2:4] == "PR" else series for name, series in rates.items()}


def noisy_run(folder, seed):
    study = write_study(folder, steps=STEPS)
    run = StudyRun(study, finer, verify_step_days=10.0, seed=seed, max_simulations=36)
    smooth, step = run.simulate, run.problem.control_step

    def noisy(x, realization):
        outputs, streams = smooth(x, realization)
        randoms = [np.random.default_rng(x[step <= t].view(np.uint64)) for t in range(STEPS)]
        noise = 1 + NOISE * [random.uniform(-0.8, 0.2) for random in randoms]
        streams[:, :3] *= noise
        return outputs * noise[run.problem.output_step], streams

    run.simulate = noisy
    return run


@pytest.fixture(scope="module")
def closings(tmp_path_factory):
    """Each seed's result, and before each of its rounds the stage, its problem and the batch."""
    results, rounds = [], []
    for seed in range(4):
        run = noisy_run(tmp_path_factory.mktemp("tank"), seed)
        while run.state.batch is not None:
            stage = run.state.stages[0]
            nlp = nlp_of(run.problem, run.settings, run.history, stage)
            rounds.append((stage, nlp, run.state.batch))
            run.round()
        results += run.results
    return results, rounds


def test_the_answers_hold_and_give_up_little_for_the_noise(closings):
    results, _ = closings
    assert all(stage.best.feasible and stage.verdict.limits_hold for stage in results)
    assert np.median([s.best.objectives[0] for s in results]) > 0.96 * npv_of_dry_oil(2000, STEPS)


def test_a_repair_leaves_the_steps_before_the_first_broken_limit_as_they_were(closings):
    firsts = []
    for stage, nlp, batch in closings[1]:
        prediction = stage.round and stage.method_state and stage.method_state.prediction
        if prediction and REPAIR in prediction.kinds:
            firsts.append(nlp.broken(stage.iterate).argmax())
            earlier = nlp.problem.control_step < firsts[-1]
            assert (batch.controls == nlp.controls(stage.iterate))[:, earlier].all()
    assert max(firsts) > 0


def test_a_feasible_point_is_checked_though_it_misses_a_margin(closings):
    tried = [
        nlp.feasible(nlp.exact.values(stage.checks[-1].point))
        for stage, nlp, _ in closings[1]
        if sum(check.budget > 0 for check in stage.checks) > 1
        and not stage.checks[-1].finished
        and not nlp.could_hold(stage.checks[-1].point)
    ]
    assert tried
    assert all(tried)


def after_closing_checks(rounds):
    """The stage before and after each check in closing that a further round followed."""
    return [
        (before, after, nlp)
        for (before, _, batch), (after, nlp, later) in pairwise(rounds)
        if later.first > batch.first and before.checks and before.checks[-1].budget
        if not before.checks[-1].finished
    ]


def test_a_check_tightens_no_limit_by_more_than_it_showed(closings):
    grown = 0
    for before, after, nlp in after_closing_checks(closings[1]):
        check = before.checks[-1]
        coarse, fine = nlp.history.outputs[[check.point.simulated[0], check.sent[0]]]
        assert (after.margins <= np.maximum(nlp.problem.constraints @ (coarse - fine), 0)).all()
        grown += (after.margins > before.margins + 0.01).any()
    assert grown


def test_a_poorer_point_that_holds_does_not_displace_an_iterate_that_can_be_mended(closings):
    kept = []
    for before, after, nlp in after_closing_checks(closings[1]):
        check = before.checks[-1]
        sure, hoped = (nlp.values(point).objectives[0] for point in (check.point, before.iterate))
        is_first = sum(each.budget > 0 for each in before.checks) == 1
        if sure < hoped and verdict(nlp, check).limits_hold and not is_first:
            kept.append(after.iterate.simulated == before.iterate.simulated)
    assert kept
    assert all(kept)


def test_room_under_a_limit_earns_a_closing_stage_nothing(closings):
    stage, nlp, _ = closings[1][-1]
    nlp, state = nlp.exact, stage.method_state
    points = [nlp.point_at(np.array([number])) for number in np.unique(state.pairs)]
    feasible = [point for point in points if nlp.feasible(nlp.values(point))]
    *poorer, best = sorted(feasible, key=lambda point: nlp.values(point).objectives[0])
    state = replace(state, multipliers=np.full(STEPS, nlp.values(best).objectives[0]))  # all dear
    assert min(merit_change(nlp, state, best, point) for point in poorer) < 0
    assert min(merit_change(nlp, state, best, point, closing=True) for point in poorer) > 0


@pytest.mark.parametrize(("limit", "first_changed"), [(4, 4), (9, 0)], ids=["FLPR", "FPR"])
def test_earlier_steps_change_only_for_a_limit_that_needs_them(tmp_path, limit, first_changed):
    limits = f'{LIQUID_LIMIT}[[constraints]]\nquantity = "FPR"\nmin = 2800\n'
    run = StudyRun(write_study(tmp_path, more=limits), max_simulations=30).finish()
    (stage,) = run.state.stages
    stage.iterate, stage.margins, state = stage.best, 0.03 * np.eye(10)[limit], stage.method_state
    nlp = nlp_of(run.problem, run.settings, run.history, stage)
    local = linearize(nlp, state, stage.iterate, state.pairs, 0)
    x = repairs(nlp, stage, state, local, failed=0)[0][-1]
    assert run.problem.control_step[x != local.model.x].min() == first_changed
    values = run.problem.constraints @ run.simulate(x, 0)[0] + run.problem.offsets
    assert (values - stage.margins).min() > -0.004


def test_a_gamma_stage_whose_trials_keep_missing_repairs_its_iterate(tmp_path):
    table = '[objectives]\norder = ["npv", "wet"]\nsums = {wet = {FWIT = 1}}\ngamma = [0.99]\n'
    run = StudyRun(write_study(tmp_path, more=LIQUID_LIMIT + table), max_simulations=24)
    smooth, limit = run.simulate, run.problem.constraints[[2]].toarray()[0] != 0

    def misses(x, realization):
        """The liquid of step 3 is just over its limit in all of that stage's usual rounds."""
        outputs, streams = smooth(x, realization)
        state = run.state.stages[1].method_state
        if state and REPAIR not in state.prediction.kinds:
            outputs[limit] *= max(2010 / outputs[limit].sum(), 1)
        return outputs, streams

    run.simulate = misses
    first, second = run.finish().results
    assert second.best.feasible
    gains = np.array([second.best.objectives[3], second.trace.objectives[:, 3].max()])
    answer, iterates = gains - first.best.objectives[3]
    assert answer > 0.25 * iterates > 0
