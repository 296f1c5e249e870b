"""The stages' results as they are stored. Readers of a run need no more of the optimizer."""

from dataclasses import asdict
from typing import Any

from hpcopt.optimize.problem import Obstacle, PointResult, StageResult, Trace, Verdict


def stages_to_plain(stages: list[StageResult]) -> list[dict[str, Any]]:
    return [asdict(stage) for stage in stages]


def stages_from_plain(plain: list[dict[str, Any]]) -> list[StageResult]:
    def nested(stage: dict[str, Any]) -> dict[str, Any]:
        verdict, obstacle = stage.get("verdict"), stage.get("obstacle")
        fine = verdict and verdict["point"] and PointResult(**verdict["point"])
        return {
            "best": stage["best"] and PointResult(**stage["best"]),
            "trace": Trace(**stage["trace"]),
            "verdict": verdict and Verdict(**verdict | {"point": fine}),
            "obstacle": obstacle and Obstacle(**obstacle),
        }

    return [StageResult(**stage | nested(stage)) for stage in plain]
