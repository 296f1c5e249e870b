"""The optimizer's state as earlier releases stored it, made into today's."""

from typing import Any

from hpcopt.optimize.state import Phase, Purpose, StopReason
from hpcopt.optimize.verification import TOLERANCE

Tree = dict[str, Any]

# What `causal` no longer keeps, of any format.
_RETIRED = {"agility", "last_step"}
# And of format 1, whose scales and errors were of other variables.
_DROPPED = {
    *("weights", "errors", "caution", "repairs", "step", "forecast", "mixing_sums"),
    *("extra_perturbations", "multipliers", "radius", "gains"),
}


def without_retired(tree: Tree) -> Tree:
    stages = [dict(stage) for stage in tree["stages"]]
    for stage in stages:
        if causal := stage.get("causal"):
            stage["causal"] = {key: value for key, value in causal.items() if key not in _RETIRED}
    return tree | {"stages": stages}


def from_first_format(tree: Tree) -> Tree:
    return tree | {"stages": [_stage(dict(stage)) for stage in tree["stages"]]}


def _stage(stage: Tree) -> Tree:
    verified, fell_back = stage.pop("verified", False), stage.pop("fell_back", False)
    stage["forgone"] = 1.001 * TOLERANCE if verified and fell_back else 0.0
    stage["checks"] = [dict(check) for check in stage.get("checks", ())]
    closing = False
    for check in stage["checks"]:
        check["closing"] = closing = bool(check.pop("budget"))
        del check["stop_reason"]
    if stage["ending"] != StopReason.NOT_YET:
        stage["phase"] = Phase.DONE.value
    elif stage["iterate"] is not None:
        stage["phase"] = (Phase.CLOSE if closing else Phase.SEARCH).value
    starting, causal = stage.pop("starting", False), stage.get("causal")
    if (round_ := stage["round"]) is not None:
        purpose = Purpose.STEP
        if starting or stage["iterate"] is None:
            purpose = Purpose.START
        elif causal and causal.get("edge_search"):
            purpose = Purpose.EDGES
        elif causal and causal["forecast"] is None and round_["trials"]:
            purpose = Purpose.CORNERS
        stage["round"] = round_ | {"purpose": purpose.value}
    if causal:
        stage["causal"] = {key: value for key, value in causal.items() if key not in _DROPPED}
    return stage
