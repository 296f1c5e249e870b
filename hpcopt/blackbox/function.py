"""`hpcopt.minimize`: any expensive function, through the same coordinator as a study."""

import contextlib
import operator
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from hpcopt.arrays import Matrix, Vector
from hpcopt.blackbox.problem import black_box
from hpcopt.errors import InputError, RunError, writing
from hpcopt.execution.jobs import Job, JobResult, Pool
from hpcopt.execution.pools.serial import SerialPool
from hpcopt.formats.drafts import drafting
from hpcopt.loop.checkpoint import first_checkpoint
from hpcopt.loop.coordinator import Coordinator
from hpcopt.loop.rows import Request, common_columns
from hpcopt.optimize.problem import Problem, Role
from hpcopt.optimize.results import FLAT
from hpcopt.optimize.settings import OptimizerSettings
from hpcopt.store import durable
from hpcopt.store.columns import Column
from hpcopt.store.writer import Store, create_store, open_store

Function = Callable[[Vector], Any]


def _evaluate(workdir: Path | None, fun: Function, x: Vector, size: int | None) -> Vector:
    """[f, *c], checked."""
    returned = fun(x)
    pair = returned if isinstance(returned, tuple | list) else (returned, ())
    if len(pair) != 2 or np.size(pair[0]) != 1:
        raise ValueError("fun must return (f, c): one number, and the constraints' values")
    values = np.append(pair[0], () if pair[1] is None else pair[1]).astype(float)
    if size not in (None, len(values)):
        raise ValueError(f"fun returned {len(values) - 1} constraints, not as many as at x0")
    if not np.isfinite(values).all():
        raise ValueError(f"fun returned {values}")
    return values


@dataclass
class _Evaluations:
    """The coordinator's `Work` for a function."""

    fun: Function
    x0: Vector
    low: Vector
    high: Vector
    size: int | None = None  # of [f, *c], once it is known

    def start(self) -> Vector:
        free = self.low < self.high
        return (self.x0 - self.low)[free] / (self.high - self.low)[free]

    def point(self, x: Vector) -> Vector:
        """Measured from x0, which keeps its digits however wide the bounds are."""
        free, point = self.low < self.high, self.x0.copy()
        moved = point[free] + (x - self.start()) * (self.high - self.low)[free]
        point[free] = np.select([x <= 0, x >= 1], [self.low[free], self.high[free]], moved)
        return np.clip(point, self.low, self.high)

    def job(self, request: Request) -> Job:
        name = f"iteration {request.iteration} {request.role.name.lower()}-{request.number}"
        return Job(name, _evaluate, (self.fun, self.point(request.x), self.size), np.inf)

    def outputs(self, request: Request, done: JobResult) -> Vector:
        return np.asarray(done.value)

    def streams(self, request: Request, done: JobResult) -> Matrix:
        raise TypeError("a function has no wells")

    def stored_streams(self, store: Store) -> Matrix:
        raise TypeError("a function has no wells")

    def row(self, request: Request, done: JobResult) -> dict[str, Any]:
        values = {"outputs": done.value} if done.outcome == "returned" else {}
        return {"realization": 0, "point": self.point(request.x), **values}

    def stored_outputs(self, store: Store) -> Matrix:
        return store.read("outputs")

    def explain(self, request: Request, done: JobResult) -> str:
        return f"{done.message} (at x = {self.point(request.x)})"


def _box(x0: ArrayLike, bounds: Any) -> tuple[Vector, Vector, Vector]:
    try:
        start = np.atleast_1d(np.array(x0, dtype=float))
        if isinstance(bounds, Bounds):
            bounds = np.stack([np.broadcast_to(b, start.shape) for b in (bounds.lb, bounds.ub)], -1)
        low, high = np.array(list(bounds), dtype=float).reshape(len(start), 2).T
    except (TypeError, ValueError):
        raise InputError("bounds: needs one (low, high) pair for each number in x0.") from None
    if start.ndim != 1 or not np.isfinite(start).all():
        raise InputError("x0: needs a flat list of finite numbers.")
    for i in np.flatnonzero(~(np.isfinite(high - low) & (low <= high))):
        raise InputError(f"bounds[{i}]: ({low[i]}, {high[i]}) is not a finite (low, high) pair.")
    if (low == high).all():
        raise InputError("bounds: all are equal, so nothing can move.")
    return np.clip(start, low, high), low, high


def _whole(name: str, value: Any, least: int) -> int:
    with contextlib.suppress(TypeError):
        if operator.index(value) >= least:
            return operator.index(value)
    raise InputError(f"{name}: should be a whole number from {least}; found {value!r}.")


def _first_evaluation(work: _Evaluations, pool: Pool) -> tuple[Request, JobResult]:
    """It tells how many constraints there are, so it comes before the optimizer."""
    request = Request(0, work.start(), 0, 0, 0, Role.START)
    pool.submit(work.job(request))
    while not (ended := pool.collect(1.0)):
        pass
    if ended[0].outcome != "returned":
        raise RunError(f"The first evaluation failed: {work.explain(request, ended[0])}")
    return request, ended[0]


def _create(path: Path, record: dict[str, Any], saved: dict[str, Any]) -> None:
    with writing(path), drafting(path.parent, f".{path.name}-") as stage:
        stage.mkdir(parents=True)
        create_store(stage, record, saved)
        stage.rename(path)
        durable.sync(path.parent)


def _check_same(store: Store, asked: dict[str, Any]) -> None:
    if store.record["kind"] != "minimize":
        raise InputError(f"store: {store.path} belongs to a study, not to hpcopt.minimize.")
    if changed := [key for key, value in asked.items() if store.record[key] != value]:
        raise InputError(f"store: {store.path} was made with another {' and '.join(changed)}.")


def _result(coordinator: Coordinator, work: _Evaluations) -> OptimizeResult:
    (stage,) = coordinator.stages
    assert stage.best is not None
    number = stage.best.simulations[0]
    f, c = np.split(coordinator.memory.outputs[number], [1])
    message = stage.reason
    if not stage.best.feasible:
        worst = int(np.argmin(c))
        message = (
            f"No feasible point was found: x is the least infeasible, where constraint "
            f"c[{worst}] is {c[worst]:.6g}. {message[0].upper()}{message[1:]}"
        )
    return OptimizeResult(
        x=work.point(coordinator.memory.controls[number]),
        fun=float(f[0]),
        maxcv=max(0.0, -float(c.min(initial=0.0))),
        nfev=coordinator.rows,
        nit=stage.iterations,
        success=bool(stage.best.feasible) and stage.reason != FLAT,
        message=message,
    )


def _solve(
    work: _Evaluations, pool: Pool, path: Path | None, asked: dict[str, Any], budget: int
) -> OptimizeResult:
    def pose() -> tuple[Problem, OptimizerSettings]:
        assert work.size is not None
        tolerance = asked["constraint_tolerance"]
        return black_box(work.start(), work.size - 1, budget, asked["seed"], tolerance)

    first = []
    if path is None or not path.exists() or (path.is_dir() and not any(path.iterdir())):
        first.append(_first_evaluation(work, pool))
        work.size = len(first[0][1].value)
        saved = first_checkpoint(*pose(), ())
        if path is not None:
            _create(path, {"kind": "minimize", "outputs": work.size, **asked}, saved)
    with contextlib.nullcontext() if path is None else open_store(path) as store:
        if store is not None:
            _check_same(store, asked)
            work.size, saved = store.record["outputs"], store.state
        if store is not None and not store.columns:
            point = Column("point", "float64", (len(work.x0),), ("component",))
            outputs = Column("outputs", "float64", (store.record["outputs"],), ("f_and_c",))
            store.add_columns([*common_columns(len(work.start())), point, outputs], {})
        coordinator = Coordinator(pose()[0], work, saved, store)
        coordinator.record(first)
        coordinator.set_budget(budget)
        coordinator.run(pool)
        return _result(coordinator, work)


def minimize(
    fun: Function,
    x0: ArrayLike,
    bounds: Any,
    max_evaluations: int = 1000,
    seed: int = 0,
    client: Any = None,
    store: str | os.PathLike[str] | None = None,
    *,
    constraint_tolerance: float = 1e-3,
) -> OptimizeResult:
    """Minimize an expensive function by line-search SQP on stochastic gradients.

    `fun(x)` returns `(f, c)`, and x is feasible where all of `c >= -constraint_tolerance`. An
    exception or a NaN is a failed evaluation. `bounds` holds finite (low, high) pairs, or is a
    `scipy.optimize.Bounds`; `x0` is moved inside them.

    Evaluations run in this process, or side by side on a Dask `client`, with the same result. With
    a `store`, a folder, each is saved as it finishes, and the same call resumes from there.

    The result's `x` is the best feasible point that was evaluated. Without one, `success` is
    false and `x` is the least infeasible. It is false too if no evaluation differed from the first.
    """
    work = _Evaluations(fun, *_box(x0, bounds))
    if not 0 < constraint_tolerance < np.inf:
        raise InputError(f"constraint_tolerance: must be above 0; found {constraint_tolerance!r}.")
    budget = _whole("max_evaluations", max_evaluations, 1)
    asked = {
        "x0": work.x0.tolist(),
        "bounds": [work.low.tolist(), work.high.tolist()],
        "seed": _whole("seed", seed, 0),
        "constraint_tolerance": float(constraint_tolerance),
    }
    path = None if store is None else Path(store).resolve()
    if client is not None:
        from hpcopt.execution.pools.dask_client import ClientPool

        with contextlib.closing(ClientPool(client)) as pool:
            return _solve(work, pool, path, asked, budget)
    here = SerialPool()
    try:
        return _solve(work, here, path, asked, budget)
    except RunError as error:
        raise error from here.last_error
