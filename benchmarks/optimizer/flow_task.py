"""The co2-eor template as the optimizers see it, with every simulation kept on disk.

The optimizers are deterministic, so an interrupted run replays what is kept and then goes on.
"""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.optimizer.tasks import OUT
from hpcopt.arrays import Indices, Matrix, Vector
from hpcopt.study.load import load_study
from hpcopt.study.problem import output_vector, series_names
from hpcopt.templates import co2_eor


class FlowTask:
    def __init__(self, workers: int = 1) -> None:
        co2_eor.write(OUT / "co2-eor")
        self.study = load_study(OUT / "co2-eor")
        self.problem = replace(self.study.problem(), order=(0,))
        self.at_once = workers
        files = b"".join(path.read_bytes() for path in sorted(self.study.model.files))
        self._kept = OUT / "flow" / _digest(files)
        self._kept.mkdir(parents=True, exist_ok=True)

    def _simulate(self, x: Vector) -> Vector:
        path, definition = self._kept / f"{_digest(x.tobytes())}.npy", self.study.definition
        if not path.exists():
            with tempfile.TemporaryDirectory(dir=self._kept) as folder:
                case = replace(self.study.case(definition.denormalize(x), 0), workdir=Path(folder))
                outputs = output_vector(series_names(definition), self.study.simulator(case).rates)
                np.save(Path(folder, path.name), outputs)
                Path(folder, path.name).replace(path)
        return np.load(path)

    def simulate(self, controls: Matrix, realizations: Indices) -> Matrix:
        with _quiet(), ThreadPoolExecutor(self.at_once) as pool:
            return np.array(list(pool.map(self._simulate, controls)))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:20]


@contextmanager
def _quiet() -> Iterator[None]:
    """Drop what Flow prints. A failure still quotes it."""
    screen = os.dup(1)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
            yield
    finally:
        os.dup2(screen, 1)
        os.close(screen)
