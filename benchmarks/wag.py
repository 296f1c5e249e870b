"""What optimizing the timing of water and CO2 gains on SPE5, over the deck's own cycles.

python benchmarks/wag.py DECK [--simulations 60] [--seeds 1 2]

DECK is SPE5CASE1.DATA of the OPM project's opm-data (ODbL). After two years without injection, it
alternates a year of water with a year of solvent. Both studies optimize the two rates in each of
those ten cycles, from the deck's own, and one the solvent's share of each cycle too. Needs `flow`.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import hpcopt

STUDY = """\
units = "field"

[simulator]
kind = "flow"
deck = {deck}

[schedule]
start = 730
steps = 10
step_days = 730

[[controls]]
wells = ["INJW"]
type = "water_injection"
bounds = [6000, 18000]

[[controls]]
wells = ["INJG"]
type = "gas_injection"
bounds = [6000, 18000]

[[controls]]
wells = ["INJW", "INJG"]
type = "gas_share"
starts_with = "water"
bounds = {shares}

[economics]
oil_price = 82
water_production_cost = 5
water_injection_cost = 5
co2_injection_cost = 10
co2_production_cost = 47
discount_rate = 0.1
discounting = "daily"

[optimizer]
seed = {seed}
verify_step_days = "off"
"""
SHARES = {"the deck's cycles": [0.5, 0.5], "optimized timing": [0, 1]}


def initial_npv(study: Path) -> float:
    command = [sys.executable, "-m", "hpcopt", "evaluate", str(study), "--json"]
    return json.loads(subprocess.check_output(command))["npv"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("deck", type=Path)
    parser.add_argument("--simulations", type=int, default=60)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    deck = json.dumps(str(arguments.deck.resolve()))
    first = 0.0
    for seed in arguments.seeds:
        for name, shares in SHARES.items():
            with tempfile.TemporaryDirectory() as folder:
                study = Path(folder, "study.toml")
                study.write_text(STUDY.format(deck=deck, shares=shares, seed=seed))
                status = hpcopt.run(
                    study, workers=arguments.workers, max_simulations=arguments.simulations
                )
                first = first or initial_npv(study)
            best = status["stages"][0]["best"]
            found = np.round(best["controls"]["INJW+INJG:gas_share"], 2)
            print(
                f"seed {seed}, {name}: ${first / 1e6:.1f} million to ${best['npv'] / 1e6:.1f}"
                f" million ({best['npv'] / first - 1:+.1%}), shares {found}",
                flush=True,
            )


if __name__ == "__main__":
    main()
