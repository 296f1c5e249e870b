"""Draws the live page from a run's folder, in a process of its own, until its input is closed.

Each line of its output is JSON: [the id of a part of the page, its HTML].
"""

import json
import select
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from markupsafe import Markup
from matplotlib.figure import Figure

from hpcopt.errors import InputError, RunError
from hpcopt.report.figures import canvas
from hpcopt.report.figures.convergence import convergence, traced_objectives
from hpcopt.report.figures.front import front
from hpcopt.report.figures.heat_maps import schedule
from hpcopt.report.figures.plan import rig_schedule, well_map
from hpcopt.report.html import render
from hpcopt.report.optima import optima
from hpcopt.runs.cautions import cautions
from hpcopt.runs.view import RunView
from hpcopt.study.definition import label

_LEAST_REST_SECONDS = 2.0
_REST_FOR_WORK = 4  # so it takes at most a fifth of one core


def _figures(view: RunView) -> Iterator[tuple[str, Figure]]:
    for objective in traced_objectives(view):
        name = label(view.definition.objectives[objective])
        yield f"Search for {name}", convergence(view, objective, ["Simulations"])
    if not (found := optima(view)):
        return
    best = next((r for r in found if r.stage and not r.stage.finished), found[-1])
    for what, draw in (("drilling", rig_schedule), ("wells", well_map), ("schedule", schedule)):
        if figure := draw(view, best):
            yield f"{best.label}: the {what} so far", figure
    if figure := front(view):
        yield "Pareto front so far", figure


class Painter:
    def __init__(self, run: Path) -> None:
        self._run = run
        self._shown: dict[str, object] = {}  # what each part was last made from

    def _is_stale(self, part: str, source: object) -> bool:
        stale = self._shown.get(part) != source
        self._shown[part] = source
        return stale

    def changed_parts(self) -> Iterator[tuple[str, str]]:
        try:
            view = RunView(self._run, verify=False)
            if self._is_stale("cautions", said := cautions(view)):
                yield "cautions", render("cautions.html", cautions=said)
            if self._is_stale("failures", view.failed):
                yield "failures", render("failures.html", view=view)
            if self._is_stale("figures", [len(stage.trace.iteration) for stage in view.stages]):
                with canvas.drawing():
                    drawn = [(t, canvas.inline(canvas.save(f, "svg"))) for t, f in _figures(view)]
                yield "figures", render("figures.html", drawn=drawn)
        except (InputError, RunError) as error:
            self._shown.clear()
            yield "figures", Markup('<p class="notice">{}</p>').format(str(error))


def main(run: str) -> None:
    painter = Painter(Path(run))
    while True:
        began = time.process_time()
        for part in painter.changed_parts():
            print(json.dumps(part), flush=True)
        rest = max(_LEAST_REST_SECONDS, _REST_FOR_WORK * (time.process_time() - began))
        if select.select([sys.stdin], [], [], rest)[0]:
            return


if __name__ == "__main__":
    main(*sys.argv[1:])
