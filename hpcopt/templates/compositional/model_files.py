"""The half dome as a compositional model, with the fluid of Nguyen et al. (2023)."""

from collections.abc import Iterable

import numpy as np

from hpcopt.arrays import Matrix
from hpcopt.templates import half_dome
from hpcopt.templates.half_dome import Dome

BHP_LIMIT = 8000  # psia
# This oil is thinner than the black oil and has no transition zone. These two are chosen for it, so
# that the midpoint breaks both limits of the study, and both can be met.
_WATER_CONTACT = 5308.0  # ft
_PERMEABILITY = 65.0  # the median, mD

_MODEL = """\
# A made-up half dome that holds the fluid of Nguyen, Onur and Alpak (2023), Tables 4 and 5.
# The fluid and the initial pressure are the paper's. All else here is assumed.
#
# A bare number is in the units below (field: ft, psia, F, lb/ft3; metric: m, bar, C, kg/m3), and a
# string carries its own unit. Permeability is in mD and viscosity in cP.

units = "field"
temperature = 160

# Columns and layers count from 1. A well is open in every layer unless it lists `layers`.
wells = [
{wells}
]

# A value is one number, a list with one for each layer, or a data file with x running fastest.
[grid]
cells = [{nx}, {ny}, {nz}]
dx = {dx:g}
dy = {dy:g}
dz = {dz:g}
tops = "tops.txt"

[rock]
porosity = "porosity.txt"
permx = "permx.txt"
kv_kh = {vertical_ratio:g}
compressibility = 4e-6

[initial]
pressure = {pressure:g}
datum_depth = {contact:g}
water_contact = {contact:g}

[water]
density = 63                  # at the surface
viscosity = 0.45
compressibility = 3e-6

[relative_permeability]
water_oil = [                 # Sw, krw, krow
{water_oil}
]
gas_oil = [                   # Sg, krg, krog
{gas_oil}
]

[numerics]
table_step = 0.1              # in mole fraction, and in the logarithm of pressure
time_step = 90                # days, at most

# The injected gas is pure CO2. Rows and columns are in the order of the components below.
[fluid]
interaction = [
{interaction}
]
{components}"""

_COMPONENT = """
[[fluid.components]]
name = "{}"
fraction = {}
critical_pressure = "{} atm"
critical_temperature = "{} K"
critical_volume = {:<12}# L/mol
molar_weight = {}
acentric_factor = {}
"""

# Table 4. The paper labels the third C1-C4, but its molar weight is that of C2-C4.
_COMPONENTS = (
    ("CO2", 0.0001, 72.80, 304.20, 0.0940, 44.01, 0.2250),
    ("N2-C1", 0.2203, 45.24, 189.67, 0.0989, 16.21, 0.0084),
    ("C2-C4", 0.2063, 43.49, 412.47, 0.2039, 44.79, 0.1481),
    ("C5-C7", 0.1170, 37.69, 556.92, 0.3324, 83.46, 0.2486),
    ("C8-C12", 0.2815, 31.04, 667.52, 0.4559, 120.52, 0.3279),
    ("C13-C19", 0.0940, 19.29, 673.76, 0.7649, 220.34, 0.5672),
    ("C20-C30", 0.0808, 15.38, 792.40, 1.2521, 321.52, 0.9422),
)
# Table 5, above its diagonal.
_INTERACTION = (
    (0.1013, 0.1317, 0.1421, 0.1501, 0.1502, 0.1503),
    (0.0130, 0.0358, 0.0561, 0.0976, 0.1449),
    (0.0059, 0.0160, 0.0424, 0.0779),
    (0.0025, 0.0172, 0.0427),
    (0.0067, 0.0251),
    (0.0061,),
)


def _rows(rows: Iterable[Iterable[float]]) -> str:
    return "\n".join(f"    [{', '.join(f'{value:.4f}' for value in row)}]," for row in rows)


def _data(title: str, values: Matrix, form: str) -> str:
    rows = values.reshape(-1, values.shape[-1])
    return f"# {title}\n" + "".join(" ".join(format(v, form) for v in row) + "\n" for row in rows)


def _wells(dome: Dome) -> str:
    return "\n".join(
        f'    {{ name = "{well.name}", role = "{"injector" if well.injector else "producer"}",'
        f" i = {well.i + 1}, j = {well.j + 1}, diameter = {half_dome.WELL_DIAMETER} }},"
        for well in dome.wells
    )


def model_files(dome: Dome) -> dict[str, str]:
    """The text of each of the model's files, by name."""
    nz, ny, nx = dome.depth.shape
    thickness = half_dome.THICKNESS / nz
    interaction = np.zeros((len(_COMPONENTS),) * 2)
    interaction[np.triu_indices_from(interaction, 1)] = np.concatenate(_INTERACTION)
    permeability = dome.permeability * _PERMEABILITY / half_dome.PERMEABILITY
    shares = np.linspace(0, 1, 16)
    model = _MODEL.format(
        wells=_wells(dome),
        nx=nx,
        ny=ny,
        nz=nz,
        dx=half_dome.LENGTH / nx,
        dy=half_dome.WIDTH / ny,
        dz=thickness,
        vertical_ratio=half_dome.VERTICAL_RATIO,
        pressure=half_dome.INITIAL_PRESSURE,
        contact=_WATER_CONTACT,
        water_oil=_rows([*((0.2 + 0.6 * s, 0.5 * s**3, (1 - s) ** 2) for s in shares), (1, 1, 0)]),
        gas_oil=_rows([*((0.7 * s, 0.7 * s**2, (1 - s) ** 3) for s in shares), (0.8, 0.9, 0)]),
        interaction=_rows(interaction + interaction.T),
        components="".join(_COMPONENT.format(*row) for row in _COMPONENTS),
    )
    return {
        "model.toml": model,
        "tops.txt": _data(
            "Depth of the top of each column, ft", dome.depth[0] - thickness / 2, ".1f"
        ),
        "porosity.txt": _data("Porosity", dome.porosity, ".4f"),
        "permx.txt": _data("Horizontal permeability, mD", permeability, ".1f"),
    }
