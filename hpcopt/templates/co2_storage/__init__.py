"""The `co2-storage` template: a saline aquifer under a caprock's limit and a lease's boundary."""

from pathlib import Path

from hpcopt.templates.co2_storage.deck import FAULT, cell_at, deck_text

_STUDY = """\
# CO2 storage in a made-up saline aquifer, as a gas-water deck for OPM Flow.
#
#   hpcopt check study.toml       validates this file and prints the plan
#   hpcopt evaluate study.toml    simulates the initial controls once
#   hpcopt run study.toml         optimizes
#
# Paths are relative to this file. A bare number is in the units below (sm3/d, bar, kg), and a
# string carries its own unit. A million sm3/d of CO2 is 0.68 million tonnes a year.

units = "metric"

[simulator]
kind = "flow"
deck = "MODEL.DATA"
# Flow's own options, for a small grid.
options = ["--linear-solver=ilu0", "--initial-time-step-in-days=30"]

[schedule]
steps = 10
step_days = 730
monitor_days = [3650, 7300]   # then 30 years with every well shut, in which the limits still hold

[[controls]]
wells = ["I1", "I2", "I3", "I4"]
type = "gas_injection"
bounds = [0, 1000000]
initial = 400000
bhp_limit = 320               # a well that reaches it injects less

[[controls]]
wells = ["R1"]                # the relief well
type = "water_rate"
bounds = [0, 2000]
initial = 1000

[[constraints]]
quantity = "BPR:{i},{j},1"        # the pressure under the caprock, where a fault weakens it
on = "peak"
max = 235
scale = 50                    # violations count against the rise that is allowed

[[constraints]]
quantity = "RGMIP:2"          # the CO2 beyond the lease's boundary
on = "peak"
max = "100 kt"
scale = "1 Mt"

[economics]
co2_credit = 85               # $ per tonne stored
co2_injection_cost = 55       # $ per tonne, with its capture and transport
water_production_cost = 12    # $ per sm3 of brine
co2_density = "1.868 kg/sm3"  # as Flow has it
discount_rate = 0.08          # a year
discounting = "daily"

[objectives]
order = ["value"]
sums = {{value = {{npv = 1, npctc_stored = 1}}}}    # the credit, less the costs

[optimizer]
seed = 1
max_simulations = 150
verify_step_days = 60         # the answer is checked in time steps of this length
"""


def write(folder: Path, refine: int = 1) -> None:
    """Write study.toml and a deck of 360 * refine**3 cells into `folder`."""
    i, j = cell_at(FAULT, refine)
    (folder / "MODEL.DATA").write_bytes(deck_text(refine).encode())
    (folder / "study.toml").write_bytes(_STUDY.format(i=i, j=j).encode())
