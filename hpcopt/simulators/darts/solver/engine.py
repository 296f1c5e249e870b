"""open-darts' engine: it assembles the fully implicit flow equations, and solves their Jacobian.

Left to itself the engine interpolates all its operators, 88 of them in 8 dimensions for seven
components, and smears relative permeability over the table's step. So it is told to interpolate in
no cell, and the operators are written into its arrays, from tables whose cells are a twelfth of
that size. This is below open-darts' documented interface, which is why its version is pinned.
"""

import numpy as np
from darts import engines, interpolators
from darts.engines import index_vector, value_vector
from darts.linear_solvers import CPRSolverSpec, GMRESSolverSpec

from hpcopt.arrays import Indices, Matrix
from hpcopt.simulators.darts.dual import Dual
from hpcopt.simulators.darts.reservoir import GRAVITY, Mesh
from hpcopt.simulators.darts.solver.properties import Properties

_LINEAR_TOLERANCE = 1e-3
_PHASES = 3


class _Zeros(interpolators.operator_set_evaluator_iface):
    def evaluate_batch(self, states: value_vector, count: int, values: value_vector, _: int) -> int:
        np.asarray(values)[:] = 0
        return 0


def _connect(mesh: Mesh, coupled: Indices) -> engines.conn_mesh:
    """The engine's mesh. Pairs in `coupled` get a place in the Jacobian, but no flow."""
    apart = coupled[coupled[:, 0] < coupled[:, 1]]
    pairs, first = np.unique(np.vstack([mesh.pairs, apart]), axis=0, return_index=True)
    transmissibility = np.concatenate([mesh.transmissibility, np.zeros(len(apart))])[first]
    made = engines.conn_mesh()
    made.init(
        *(index_vector(cells.astype(np.int32)) for cells in pairs.T),
        value_vector(transmissibility),
        value_vector(np.zeros(len(pairs))),
    )
    np.asarray(made.poro)[:] = 1
    np.asarray(made.volume)[:] = mesh.pore_volume
    np.asarray(made.depth)[:] = mesh.depth
    made.add_wells(engines.ms_well_vector([]))
    made.reverse_and_sort()
    made.init_grav_coef(GRAVITY)
    made.init_spe()
    return made


class Engine:
    """`size` equations in each cell. `coupled` lists the (cell, cell) blocks that wells add to."""

    def __init__(self, mesh: Mesh, size: int, coupled: Indices) -> None:
        cells = len(mesh.depth)
        engines.redirect_darts_output("")
        self._engine = engine = getattr(engines, f"engine_super_cpu{size}_{_PHASES}")()
        # The engine holds bare pointers to these.
        self._mesh, self._zeros = _connect(mesh, coupled), _Zeros()
        self._options, self._timer = engines.sim_params(), engines.timer_node()
        self._spec = GMRESSolverSpec(tolerance=_LINEAR_TOLERANCE, restart=50, prec=CPRSolverSpec())
        self._solver = self._spec.build(size)
        kind = getattr(interpolators, f"multilinear_cpu_interpolator_d_{size}_{engine.get_n_ops()}")
        self._unused = kind(self._zeros, value_vector([0.0] * size), value_vector([1.0] * size))
        self._unused.init()
        self._unused.init_timer_node(self._timer)

        self._options.tolerance_linear = _LINEAR_TOLERANCE
        self._mesh.initial_state.resize(cells * size)
        np.asarray(self._mesh.initial_state)[:] = 1 / (size + 1)
        engine.set_linear_solver(self._solver)
        wells, regions = engines.ms_well_vector([]), interpolators.op_vector([self._unused])
        engine.init(self._mesh, wells, regions, self._unused, self._options, self._timer)
        engine.region_cell_idx[0].clear()

        self._size = size
        self._values = np.asarray(engine.op_vals_arr).reshape(cells, -1)
        self._slopes = np.asarray(engine.op_ders_arr).reshape(cells, -1, size)
        # The operators' order is that of darts.physics.base.operator_evaluator.OperatorsSuper.
        self._gravity = 2 * (size + _PHASES * size + _PHASES)
        self._mobility = self._gravity + 2 * _PHASES + 1
        self._values[:, self._mobility - 1] = 1  # the multiplier of permeability
        self._residual = np.asarray(engine.RHS).reshape(cells, size)
        self._jacobian = np.asarray(engine.jac_vals).reshape(-1, size, size)
        rows = np.repeat(np.arange(cells), np.diff(engine.jac_rows))
        self._blocks = np.searchsorted(rows * cells + engine.jac_cols, coupled @ [cells, 1])

    def _put(self, first: int, operators: Dual) -> None:
        span = slice(first, first + len(operators.value))
        self._values[:, span] = operators.value.T
        self._slopes[:, span] = operators.slope.T

    def begin_step(self, start: Properties) -> None:
        """Gravity acts on the densities at the start. A new phase's would make Newton cycle."""
        self._values[:, self._gravity : self._gravity + _PHASES] = start.density.T
        before = np.asarray(self._engine.op_vals_arr_n).reshape(self._values.shape)
        before[:, : self._size] = start.in_pores.value.T

    def assemble(self, state: Matrix, cells: Properties, days: float) -> None:
        self._put(0, cells.in_pores)
        for phase, amounts in enumerate(cells.in_phase):
            self._put(self._size * (1 + phase) + (phase > 0), amounts)
        self._put(self._mobility, cells.mobility)
        np.asarray(self._engine.X)[:] = state.T.ravel()
        self._engine.assemble_linear_system(days)

    def add_outflow(self, cells: Indices, amounts: Matrix, slopes: Matrix) -> None:
        """`amounts` leave `cells`. `slopes` has a block for each coupled pair."""
        np.add.at(self._residual, cells, amounts.T)
        np.add.at(self._jacobian, self._blocks, slopes)

    @property
    def residual(self) -> Matrix:
        return self._residual.T

    def solve(self) -> Matrix | None:
        """Newton's step, or None if the linear solver broke down."""
        # 3 is a solution short of the tolerance, which is still worth taking.
        if self._engine.solve_linear_equation() not in (0, 3):
            return None
        step = -np.asarray(self._engine.dX).reshape(-1, self._size).T
        return step if np.isfinite(step).all() else None
