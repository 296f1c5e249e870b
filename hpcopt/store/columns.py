"""One Zarr array with a row for each simulation.

Zarr rewrites a whole chunk to add a row, and never syncs it. So chunks are left uncompressed, and
a row is written in place and synced: earlier rows are not touched, and the cost does not grow.
"""

import contextlib
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from hpcopt.store.durable import Damaged, file_size, read_bytes
from hpcopt.store.fence import Fence

ROW_DIMENSION = "simulation"


def array_metadata(
    shape: Sequence[int], chunks: Sequence[int], dtype: str, dimensions: Sequence[str]
) -> dict[str, Any]:
    """For an array whose chunks are its bare little-endian numbers, as files beside it."""
    import zarr
    from zarr.codecs import BytesCodec

    array = zarr.create_array(
        {},
        shape=tuple(shape),
        chunks=tuple(max(size, 1) for size in chunks),
        dtype=dtype,
        fill_value=np.nan if dtype == "float64" else -1,
        compressors=None,
        serializer=BytesCodec(endian="little"),
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=dimensions,
    )
    return array.metadata.to_dict()


@dataclass(frozen=True)
class Column:
    """`shape` and `dimensions` are those of one row."""

    name: str
    dtype: Literal["float64", "int64"] = "float64"
    shape: Sequence[int] = ()
    dimensions: Sequence[str] = ()
    attributes: dict[str, Any] = field(default_factory=dict)

    @property
    def chunk_rows(self) -> int:
        return 128 if self.shape else 4096

    @property
    def row_bytes(self) -> int:
        return 8 * math.prod(self.shape)

    def metadata(self) -> dict[str, Any]:
        dimensions = (ROW_DIMENSION, *self.dimensions)
        metadata = array_metadata(
            (0, *self.shape), (self.chunk_rows, *self.shape), self.dtype, dimensions
        )
        return metadata | {"attributes": self.attributes}

    def blank(self, rows: int) -> NDArray[Any]:
        fill = np.nan if self.dtype == "float64" else -1
        return np.full((rows, *self.shape), fill, np.dtype(self.dtype).newbyteorder("<"))

    def _chunk(self, store: Path, index: int) -> Path:
        return store / self.name / f"c.{index}{'.0' * len(self.shape)}"

    def append(self, fence: Fence, count: int, sums: list[int], rows: NDArray[Any]) -> list[int]:
        """Write and sync `rows` after the first `count`; return each chunk's new checksum."""
        sums = list(sums)
        while len(rows):
            index, offset = divmod(count, self.chunk_rows)
            part, rows = rows[: self.chunk_rows - offset], rows[self.chunk_rows - offset :]
            path, data = self._chunk(fence.store, index), part.tobytes()
            if offset == 0:
                fence.put(path, self._padded(data), grows=True)
                sums.append(0)
            elif not fence.patch(path, offset * self.row_bytes, data):
                before = self.read_chunk(fence.store, index, count, sums).tobytes()
                fence.put(path, self._padded(before + data), grows=True)
            sums[index] = zlib.crc32(data, sums[index])
            count += len(part)
        return sums

    def _padded(self, data: bytes) -> bytes:
        """A whole chunk that begins with `data`."""
        blank = self.blank(self.chunk_rows).tobytes()
        return data[: len(blank)] + blank[len(data) :]

    def read_unchecked(self, store: Path, index: int) -> NDArray[Any]:
        """Whatever a chunk holds, with blanks for what it lacks."""
        data = b""
        with contextlib.suppress(Damaged):
            data = read_bytes(self._chunk(store, index))
        cells = np.frombuffer(self._padded(data), self.blank(0).dtype)
        return cells.reshape(self.chunk_rows, *self.shape)

    def read_chunk(self, store: Path, index: int, count: int, sums: list[int]) -> NDArray[Any]:
        """A chunk's rows among the first `count`, checked against their checksum."""
        rows = min(self.chunk_rows, count - index * self.chunk_rows)
        data = memoryview(read_bytes(self._chunk(store, index)))[: rows * self.row_bytes]
        if len(data) < rows * self.row_bytes:
            raise Damaged(self._chunk(store, index), "is cut short")
        if zlib.crc32(data) != sums[index]:
            raise Damaged(self._chunk(store, index))
        return np.frombuffer(data, self.blank(0).dtype).reshape(rows, *self.shape)

    def check_present(self, store: Path, chunks: int) -> None:
        """Notice a missing or cut chunk without reading it."""
        for path in (self._chunk(store, index) for index in range(chunks)):
            if file_size(path) != self.chunk_rows * self.row_bytes:
                raise Damaged(path, "is cut short")

    def clear_tail(self, fence: Fence, count: int, sums: list[int]) -> None:
        """Blank what a torn write left after the first `count` rows."""
        index, offset = divmod(count, self.chunk_rows)
        if offset:
            whole = self._padded(self.read_chunk(fence.store, index, count, sums).tobytes())
            if read_bytes(path := self._chunk(fence.store, index)) != whole:
                fence.put(path, whole, grows=True)
