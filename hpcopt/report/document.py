"""The report: one HTML file that needs no network, and its figures as files beside it."""

from collections.abc import Iterator
from pathlib import Path

from markupsafe import Markup
from matplotlib.figure import Figure

from hpcopt.formats.atomic import put
from hpcopt.report.facts import facts
from hpcopt.report.figures import canvas
from hpcopt.report.figures.constraints import constraints, room_left
from hpcopt.report.figures.convergence import convergence, traced_objectives
from hpcopt.report.figures.front import front
from hpcopt.report.figures.heat_maps import schedule
from hpcopt.report.figures.plan import rig_schedule, well_map
from hpcopt.report.figures.production import field_rates, npv_spread, storage
from hpcopt.report.figures.reservoir import top_views
from hpcopt.report.html import render
from hpcopt.report.maps import kept_map, mapped_realization
from hpcopt.report.optima import distinct, optima, stage_name
from hpcopt.runs.view import RunView
from hpcopt.study.definition import label

_OF_AN_OPTIMUM = {
    "schedule": schedule,
    "limits": constraints,
    "room": room_left,
    "rigs": rig_schedule,
    "wells": well_map,
}


def _figures(view: RunView) -> Iterator[tuple[str, Figure | None]]:
    """Every figure that the run could have, by its file's name; None where it has not."""
    traced, found = traced_objectives(view), {result.name: result for result in optima(view)}
    for i, objective in enumerate(view.definition.objectives):
        drawn = convergence(view, i, ("Iterations", "Simulations")) if i in traced else None
        yield f"convergence_{objective}", drawn
    for name in (stage_name(stage, view.definition) for stage in view.stages):
        for kind, draw in _OF_AN_OPTIMUM.items():
            yield f"{kind}_{name}", draw(view, found[name]) if name in found else None
    yield "front", front(view)
    yield "rates", field_rates(view)
    yield "storage", storage(view)
    yield "realizations", npv_spread(view)
    maps = [(result, top) for result in distinct(view) if (top := kept_map(view, result))]
    yield "maps", top_views(view.definition, maps) if maps else None


def _write_figures(view: RunView, pdf: bool) -> dict[str, Markup]:
    """Save each figure, leave none that is out of date, and return them as parts of a page."""
    parts = {}
    with canvas.drawing():
        for name, figure in _figures(view):
            for kind, wanted in (("svg", True), ("pdf", pdf)):
                path = view.folder.path / "figures" / f"{name}.{kind}"
                if figure is None or not wanted:
                    path.unlink(missing_ok=True)
                    continue
                put(path, data := canvas.save(figure, kind))
                if kind == "svg":
                    parts[name] = canvas.inline(data)
    return parts


def write_report(view: RunView, *, pdf: bool = False) -> Path:
    """With `pdf`, which takes three times as long, the figures are saved as PDF beside SVG."""
    page = render(
        "report.html",
        **facts(view),
        figures=_write_figures(view, pdf),
        label=label,
        colours=[canvas.colour(view, i) for i in (*range(len(view.stages)), -1)],
        unmapped=[result.label for result in distinct(view) if kept_map(view, result) is None],
        mapped_realization=mapped_realization(view),
    )
    put(view.folder.report, page.encode())
    return view.folder.report
