"""The rigs' schedule, and the wells from above before and after."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcopt.report.figures import canvas
from hpcopt.report.optima import Result
from hpcopt.runs.view import RunView
from hpcopt.study.decisions.layout import Choices
from hpcopt.study.definition import Decisions

_ROLES = {"producer": ("o", "#17654a"), "injector": ("v", "#1d4580"), "": ("s", canvas.MUTED)}
_MOST_NAMED = 60


def rig_schedule(view: RunView, result: Result) -> Figure | None:
    """A bar for each well while it is drilled, beside the day on which the first plan opens it."""
    definition, opens = view.definition, result.point.choices.drilling
    if (
        not opens
        or definition.decisions is None
        or (drilling := definition.decisions.drilling) is None
    ):
        return None
    lengths, calendar = dict(zip(drilling.wells, drilling.days, strict=True)), definition.calendar
    before = view.initial.choices.drilling if view.initial else {}
    shade, wells = canvas.colour(view, result.position), list(opens)
    legend = [
        canvas.key("Drilling", shade, lw=6),
        canvas.key(
            f"Opens in the {view.initial_label.lower()}", canvas.GREY, marker="|", ms=8, ls=""
        ),
    ]
    sheet = canvas.Sheet(0.65 + (height := 0.2 * len(wells) + 0.1), legend)
    axes, free = sheet.axes(1.2, 0.1, canvas.WIDTH - 1.4, height), [0.0] * drilling.rigs
    for well in sorted(wells, key=lambda well: opens[well] - lengths[well]):
        first, last = opens[well] - lengths[well], opens[well]
        free[rig := int(np.argmin(free))] = last
        left, right, was = canvas.times(
            definition, np.array([first, last, before.get(well, np.nan)])
        )
        axes.barh(row := wells.index(well), right - left, 0.6, left, color=shade)
        axes.plot(was, row, "|", color=canvas.GREY, ms=8, mew=1.2)
        note = f"  opens {calendar.day(last)}" + f", rig {rig + 1}" * (drilling.rigs > 1)
        axes.text(right, row, note, va="center", size=6.5, color=canvas.INK)
    canvas.time_axis(axes, definition, monitoring=False)
    last = max(*opens.values(), *(before.get(well, 0.0) for well in wells), 1.0)
    axes.set_xlim(*canvas.times(definition, np.array([0.0, 1.3 * last])))
    axes.set_yticks(range(len(wells)), map(canvas.short, wells))
    axes.set_ylim(len(wells) - 0.5, -0.5)
    axes.grid(False)
    return sheet.figure


def _wells(axes: Axes, decisions: Decisions, choices: Choices, earlier: Choices | None) -> None:
    if sites := {site for position in decisions.positions for site in position.sites}:
        axes.plot(
            *np.array(sorted(sites)).T,
            "s",
            color="#e4e7eb",
            ms=3,
            mew=0,
            rasterized=len(sites) > 2000,
        )
    for well, (i, j) in (heads := decisions.heads | choices.positions).items():
        (marker, shade), is_planned = _ROLES[decisions.roles.get(well, "")], well in decisions.wells
        is_left = well in decisions.drilled and well not in choices.drilling
        style = {"mfc": "white" if is_left else shade, "alpha": 1.0 if is_planned else 0.45}
        axes.plot(i, j, marker, color=shade, ms=6 if is_planned else 4, **style)  # type: ignore[arg-type]
        if is_planned or len(heads) <= _MOST_NAMED:
            axes.annotate(canvas.short(well), (i, j), (4, 3), textcoords="offset points", size=6.5)
        if earlier and not is_left and (was := earlier.positions.get(well, (i, j))) != (i, j):
            axes.annotate(
                "", (i, j), was, arrowprops={"arrowstyle": "->", "color": canvas.GREY, "lw": 0.7}
            )


def well_map(view: RunView, result: Result) -> Figure | None:
    if (decisions := view.definition.decisions) is None or view.initial is None:
        return None
    if not any(well in decisions.heads for well in decisions.wells):
        return None
    legend = [
        canvas.key(role.capitalize(), shade, marker=m, ls="")
        for role, (m, shade) in _ROLES.items()
        if role in decisions.roles.values()
    ]
    if decisions.drilling and decisions.drilling.optional:
        legend.append(canvas.key("Not drilled", canvas.MUTED, marker="o", mfc="white", ls=""))
    if decisions.positions:
        legend.append(canvas.key("Allowed site", "#d5dae0", marker="s", ls=""))
    figure, made = canvas.panels(2, 2, legend, height=2.5)
    cells = np.array(
        [*decisions.heads.values(), *(s for p in decisions.positions for s in p.sites)]
    )
    low, high = cells.min(axis=0) - 1, cells.max(axis=0) + 1.5
    shown = (
        (view.initial_label, view.initial.choices, None),
        (result.label, result.point.choices, view.initial.choices),
    )
    for axes, (title, choices, earlier) in zip(made, shown, strict=True):
        _wells(axes, decisions, choices, earlier)
        axes.set(
            title=title, xlabel="I", ylabel="J", xlim=(low[0], high[0]), ylim=(low[1], high[1])
        )
        axes.grid(False)
        for axis in (axes.xaxis, axes.yaxis):
            canvas.numbers(axis, whole=True)
    return figure
