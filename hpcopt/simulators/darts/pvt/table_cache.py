"""Table points on disk, shared without locks by any number of processes and nodes.

A file is written once, under the checksum of its content, and appears by a rename. Every point can
be computed again, so a file that is damaged, gone or cannot be written costs only time.
"""

import hashlib
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

# Past this many files, the smaller ones are merged.
MAX_FILES = 16
_SUFFIX = ".points"


class TableCache:
    """Records of type `record`, whose field "node" tells one point from another."""

    def __init__(self, folder: Path, record: np.dtype) -> None:
        self._folder = folder
        self._record = record
        self._sizes: dict[Path, int] = {}

    def _path(self, data: bytes) -> Path:
        # With the folder's name in the checksum, a file from another table counts as damaged.
        checksum = hashlib.sha256(self._folder.name.encode())
        checksum.update(data)
        return self._folder / (checksum.hexdigest()[:32] + _SUFFIX)

    def _read(self, path: Path) -> np.ndarray:
        with suppress(OSError):
            data = path.read_bytes()
            if self._path(data) == path:
                self._sizes[path] = len(data)
                return np.frombuffer(data, self._record)
            print(f"{path} is damaged; its points are computed again.")
            path.unlink()
        self._sizes.pop(path, None)
        return np.empty(0, self._record)

    def _write(self, points: np.ndarray) -> Path | None:
        data = points.tobytes()
        path, partial = self._path(data), self._folder / f"{uuid.uuid4().hex}.partial"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(data)
            partial.replace(path)
        except OSError as error:
            print(f"The operator tables cannot be kept in {self._folder}: {error.strerror}.")
            with suppress(OSError):
                partial.unlink()
            return None
        self._sizes[path] = len(data)
        return path

    def unseen(self) -> Iterator[np.ndarray]:
        """The points of each file that this object has neither read nor written."""
        with suppress(OSError):
            # Looking again finds what another process merged while these were being read.
            for _ in range(2):
                yield from map(self._read, set(self._folder.glob(f"*{_SUFFIX}")) - set(self._sizes))

    def add(self, points: np.ndarray) -> None:
        if len(points) and self._write(points) and len(self._sizes) > MAX_FILES:
            self._merge(sorted(self._sizes, key=self._sizes.__getitem__)[: -MAX_FILES // 4])

    def _merge(self, paths: list[Path]) -> None:
        points = np.concatenate([self._read(path) for path in paths])
        if not len(points):
            return
        merged = self._write(points[np.unique(points["node"], axis=0, return_index=True)[1]])
        for path in paths:
            if merged not in (None, path):
                self._sizes.pop(path, None)
                with suppress(OSError):
                    path.unlink()
