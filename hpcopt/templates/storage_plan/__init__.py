"""The `storage-plan` template: where and when to drill a storage site's injectors."""

from pathlib import Path

from hpcopt.templates.co2_storage.deck import CELLS, FAULT, LEASED, cell_at, deck_text

_STUDY = """\
# Where and when to drill the injectors of a made-up CO2 storage site, and how hard to run them.
#
#   hpcopt check study.toml       validates this file and prints the plan
#   hpcopt evaluate study.toml    simulates the first plan once
#   hpcopt run study.toml         optimizes
#
# Paths are relative to this file. A bare number is in the units below (sm3/d, bar, m), and a string
# carries its own unit. A million sm3/d of CO2 is 0.68 million tonnes a year.

units = "metric"

[simulator]
kind = "flow"
deck = "MODEL.DATA"           # it has every well that may be drilled, at a first guess of its place
options = ["--linear-solver=ilu0", "--initial-time-step-in-days=30"]

[schedule]
dates = [2030-01-01, 2032-01-01, 2034-01-01, 2037-01-01, 2040-01-01, 2045-01-01, 2050-01-01]
monitor_days = 10957          # then 30 years with every well shut, in which the limits still hold

[drilling]
wells = ["I1", "I2", "I3", "I4", "R1"]    # in the first order to try; R1 is a relief well
days = 365
cost = 25e6
rigs = 1
optional = ["I2", "I3", "I4", "R1"]

[[positions]]
wells = ["I*"]
i = [1, {leased}]                   # the lease
j = [1, {width}]
spacing = 1000

[[controls]]
wells = ["I*"]
type = "gas_injection"
bounds = [0, 1200000]
initial = 400000
bhp_limit = 320               # a well that reaches it injects less

[[controls]]
wells = ["R1"]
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
co2_injection_cost = 40       # $ per tonne, with its capture and transport
water_production_cost = 12    # $ per sm3 of brine
discount_rate = 0.08          # a year
discounting = "daily"

[objectives]
order = ["value"]             # for the most CO2 at any cost, write value = {{FGIT = 1}} below
sums = {{value = {{npv = 1, npctc_stored = 1}}}}

[optimizer]
seed = 1
max_simulations = 160
verify_step_days = 60         # the answer is checked in time steps of this length
"""


def write(folder: Path, refine: int = 1) -> None:
    """Write study.toml and the deck of the `co2-storage` template into `folder`."""
    (i, j), leased = cell_at(FAULT, refine), round(LEASED * CELLS[0] * refine)
    text = _STUDY.format(i=i, j=j, leased=leased, width=CELLS[1] * refine)
    (folder / "MODEL.DATA").write_bytes(deck_text(refine).encode())
    (folder / "study.toml").write_bytes(text.encode())
