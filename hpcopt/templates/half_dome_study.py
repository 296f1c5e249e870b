"""The study of Nguyen et al. (2023), Tables 1 to 3, which every half-dome template poses."""

_STUDY = """\
# {title}
#
#   hpcopt check study.toml       validates this file and prints the plan
#   hpcopt evaluate study.toml    simulates the initial controls once
#   hpcopt run study.toml         optimizes
#
# Paths are relative to this file. A bare number is in the units below (field: stb/d, Mscf/d, psia;
# metric: sm3/d, bar), and a string carries its own unit.

units = "field"

[simulator]
{simulator}

[schedule]
steps = 20
step_days = 180               # or a list, one length for each step

# Each well has one control in each step: 30 wells and 20 steps make 600 controls.
[[controls]]
wells = ["I1", "I2", "I3", "I4", "I5", "I6", "I7", "I8", "I9", "I10"]
type = "gas_injection"
bounds = ["10 MMscf/d", "15 MMscf/d"]
{injector_limit}
[[controls]]
wells = [
    "P1", "P2", "P3", "P4", "P5", "P6", "P7", "P8", "P9", "P10",
    "P11", "P12", "P13", "P14", "P15", "P16", "P17", "P18", "P19", "P20",
]
type = "bhp"                  # a producer's bottom-hole pressure
bounds = [1000, 3000]         # the search starts at the midpoint, unless `initial` is given

# A limit holds for the average over each step: 2 limits and 20 steps make 40 constraints.
# A plant has no averages: for its limits, add on = "peak".
[[constraints]]
quantity = "FLPR"             # the field's oil and water together
max = 50000

[[constraints]]
quantity = "FWPR"             # the field's water
max = 7000

[economics]
oil_price = 82                # $ per stb
water_production_cost = 5
co2_injection_cost = 10       # $ per tonne
co2_production_cost = 47
co2_credit = 35
discount_rate = 0.1           # a year

[objectives]
order = ["npv", "npctc"]      # net present value first, then net present carbon tax credit
gamma = [0.99]                # the share of the best NPV to keep; several give a Pareto front

[optimizer]
seed = 1
max_simulations = 1250        # for each stage
"""


def study_text(title: str, simulator: str, bhp_limit: int | None = None) -> str:
    """A commented study file, given the lines of its `[simulator]` table."""
    limit = f"bhp_limit = {bhp_limit!s:<18}# a well that reaches it injects less\n"
    return _STUDY.format(
        title=title, simulator=simulator, injector_limit="" if bhp_limit is None else limit
    )
