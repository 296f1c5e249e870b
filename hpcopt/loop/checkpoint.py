"""What is committed after each round, and what a coordinator resumes from."""

from collections.abc import Sequence
from typing import Any

from threadpoolctl import ThreadpoolController

from hpcopt.loop.history import HistoryBuffer
from hpcopt.loop.stages import stages_to_plain
from hpcopt.optimize import ask_tell
from hpcopt.optimize.problem import Problem, StageResult
from hpcopt.optimize.results import stage_results
from hpcopt.optimize.serialize import from_plain, to_plain
from hpcopt.optimize.settings import BlackBoxSettings, OptimizerSettings
from hpcopt.optimize.state import State


def checkpoint(
    settings: OptimizerSettings, state: State, stages: list[StageResult]
) -> dict[str, Any]:
    return {
        "settings": settings.model_dump(mode="json"),
        "black_box": settings.black_box,
        "search": to_plain(state),
        "stages": stages_to_plain(stages),
        "finished": state.batch is None,
    }


def first_checkpoint(
    problem: Problem, settings: OptimizerSettings, gammas: Sequence[float]
) -> dict[str, Any]:
    with ThreadpoolController().limit(limits=1):
        state = ask_tell.start(problem, settings, gammas)
    history = HistoryBuffer(problem)
    if state.batch is not None:
        history.ask(state.batch)
    return checkpoint(settings, state, stage_results(problem, settings, state, history.view()))


def restore(saved: dict[str, Any]) -> tuple[OptimizerSettings, State]:
    kind = BlackBoxSettings if saved.get("black_box") else OptimizerSettings
    return kind(**saved["settings"]), from_plain(saved["search"])
