"""The optimizer's stored state: no key is lost, renamed or reset without a word."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
from support.tanks import Tanks

from hpcopt.errors import InputError
from hpcopt.optimize.serialize import from_plain, to_plain
from hpcopt.store.snapshot import Snapshot

ARCHIVES = sorted((Path(__file__).parents[1] / "runs" / "stored").glob("*.tar.xz"))
# What format 2 says otherwise: a stage's phase, and the step rule of `causal`.
REPLACED = {
    *("version", "verified", "fell_back", "starting", "budget", "stop_reason", "agility", "radius"),
    *("weights", "errors", "caution", "repairs", "step", "forecast", "mixing_sums", "gains"),
    *("extra_perturbations", "multipliers", "last_step"),
}


def leaves(tree, place=()):
    if isinstance(tree, dict | list):
        for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from leaves(value, (*place, key))
    else:
        yield place, tree


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.name)
def test_every_key_of_a_stored_state_survives_with_its_value(tmp_path, archive):
    with tarfile.open(archive) as opened:
        opened.extractall(tmp_path, filter="data")
    stores = [*tmp_path.glob("*/run/store.zarr"), *tmp_path.glob("minimize")]
    assert stores
    for store in stores:
        stored = Snapshot(store).state["search"]
        again = dict(leaves(to_plain(from_plain(stored))))
        for place, value in leaves(stored):
            if not REPLACED.isdisjoint(place):
                continue
            np.testing.assert_array_equal(again[place], value, str(place))


def test_what_an_earlier_release_kept_of_a_retired_rule_is_passed_over():
    tree = to_plain(Tanks().run(max_simulations=30).finish().state)
    today = dict(leaves(tree))
    tree["stages"][0]["causal"] |= {"agility": np.ones(3), "last_step": None}
    np.testing.assert_equal(dict(leaves(to_plain(from_plain(tree)))), today)


def test_a_key_that_is_not_known_is_refused_and_not_dropped():
    tree = to_plain(Tanks().run(max_simulations=30).finish().state)
    tree["stages"][0]["causal"]["momentum"] = 0.9
    with pytest.raises(InputError, match=r"momentum.*Upgrade"):
        from_plain(tree)
