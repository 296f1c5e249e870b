"""Values by well and step, with every well's name legible (Nguyen et al. 2023, Figs. 4 and 7)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from hpcopt.arrays import Matrix
from hpcopt.report.figures import canvas
from hpcopt.report.limits import describe_control
from hpcopt.report.optima import Result
from hpcopt.runs.view import RunView
from hpcopt.simulators.controls import CONTROLS, ControlType
from hpcopt.study.definition import Definition
from hpcopt.study.findings import in_force

_SHADES = {
    "gas_injection": ("#eef6f0", "#7dbf9c", "#17654a"),
    "water_injection": ("#ebf6f8", "#6dbccb", "#14606e"),
    "bhp": ("#eef3fa", "#85a9d6", "#1d4580"),
    "liquid_rate": ("#f4f0f8", "#ab93c9", "#543786"),
    "oil_rate": ("#fbf3e7", "#dfa95f", "#86500f"),
}
_ROW, _ABOVE, _BELOW, _BAR, _NARROWEST = 0.118, 0.26, 0.48, 0.9, 1.2  # inches
_ROWS_IN_A_COLUMN, _MOST_NAMED_ROWS = 40, 100


@dataclass(frozen=True)
class HeatMap:
    title: str
    unit: str
    names: Sequence[str]
    values: Matrix  # (name, step), NaN where there is none
    palette: Colormap
    scale: Normalize
    monitoring: bool = True  # whether the steps for that are shown

    @cached_property
    def margin(self) -> float:
        """The room for the names, and enough for most wells', so that time axes line up."""
        return max(0.45, 0.14 + 0.062 * max(len(canvas.short(name)) for name in self.names))

    @property
    def columns(self) -> int:
        fitting = int((canvas.WIDTH - _BAR) / (self.margin + _NARROWEST))
        return min(fitting, math.ceil(len(self.names) / _ROWS_IN_A_COLUMN))

    @property
    def rows(self) -> int:
        return math.ceil(len(self.names) / self.columns)

    @property
    def height(self) -> float:
        return max(0.7, _ROW * min(self.rows, _MOST_NAMED_ROWS))


def _name_rows(axes: Axes, names: Sequence[str], every: int) -> None:
    """As plain texts, which cost a fraction of what ticks do."""
    axes.set_yticks([])
    beside = axes.get_yaxis_transform() + ScaledTranslation(-0.04, 0, axes.figure.dpi_scale_trans)
    style = {"ha": "right", "va": "center_baseline", "size": 6.5, "color": canvas.MUTED}
    for row in range(0, len(names), every):
        axes.text(0, row + 0.5, canvas.short(names[row]), style, transform=beside)


def _draw(sheet: canvas.Sheet, top: float, heat: HeatMap, definition: Definition) -> None:
    across, margin = (canvas.WIDTH - _BAR) / heat.columns, heat.margin
    for column in range(heat.columns):
        part = slice(column * heat.rows, (column + 1) * heat.rows)
        values = heat.values[part]
        height = heat.height * len(values) / heat.rows
        axes = sheet.axes(column * across + margin, top, across - margin - 0.06, height)
        edges = canvas.step_edges(definition), np.arange(len(values) + 1.0)
        axes.pcolorfast(*edges, np.ma.masked_invalid(values), cmap=heat.palette, norm=heat.scale)
        axes.set_ylim(len(values), 0)
        if np.isnan(values).any():
            axes.patch.set(hatch="/////", edgecolor="#d5dae0", linewidth=0)
        axes.spines[:].set_visible(True)
        if (every := math.ceil(heat.rows / _MOST_NAMED_ROWS)) == 1:
            axes.hlines(edges[1][1:-1], edges[0][0], edges[0][-1], color="white", lw=0.5)
        _name_rows(axes, heat.names[part], every)
        canvas.numbers(axes.xaxis, max(2, 8 // heat.columns))
        canvas.time_axis(axes, definition, monitoring=heat.monitoring)
        axes.set_title("" if column else heat.title)
    strip = sheet.axes(canvas.WIDTH - _BAR + 0.04, top, 0.1, min(heat.height, 2.4))
    sheet.figure.colorbar(ScalarMappable(heat.scale, heat.palette), strip)
    strip.set_yscale("linear")  # even where the colours are not
    canvas.numbers(strip.yaxis, 3 if heat.height < 1 else 5)
    canvas.label_amounts(strip, "", heat.unit)


def heat_maps(heats: Sequence[HeatMap], definition: Definition) -> Figure:
    """One under another, on the same time axis."""
    sheet, top = canvas.Sheet(sum(_ABOVE + heat.height + _BELOW for heat in heats)), 0.0
    for heat in heats:
        _draw(sheet, top + _ABOVE, heat, definition)
        top += _ABOVE + heat.height + _BELOW
    return sheet.figure


def _shade_of(kind: ControlType) -> str:
    if phase := CONTROLS[kind].phase:
        return f"{phase.lower()}_injection"
    return kind if kind in _SHADES else "bhp" if CONTROLS[kind].is_pressure else "liquid_rate"


def schedule(view: RunView, optimum: Result) -> Figure | None:
    """A map for each type of control, coloured from its lowest bound to its highest."""
    definition, controls = view.definition, optimum.point.controls
    types = np.array([well.types for well in definition.wells])
    if not (controlled := definition.controlled).any():
        return None
    heats, shown = [], in_force(definition, optimum.point.choices.drilling)
    for kind, control in CONTROLS.items():
        if not (own := (types == kind) & controlled).any():
            continue
        wells = np.flatnonzero(own.any(axis=1))
        low, high = definition.low[own].min(), definition.high[own].max()
        heats.append(
            HeatMap(
                title=describe_control(definition, kind),
                unit=control.dimension.label(definition.units),
                names=[definition.wells[w].name for w in wells],
                values=np.where(own & shown, controls, np.nan)[wells],
                palette=LinearSegmentedColormap.from_list(kind, _SHADES[_shade_of(kind)]),
                scale=Normalize(low, high) if low < high else Normalize(0, 2 * high or 1),
                monitoring=False,
            )
        )
    return heat_maps(heats, definition)
