"""Reading a store's files, and Zarr metadata that carries a checksum."""

import errno
import json
import os
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from hpcopt.errors import RunError

METADATA = "zarr.json"
_STALE_PAUSES = (0.0, 0.05, 0.2, 1.0, 3.0)

T = TypeVar("T")


class Damaged(RunError):
    """A file of the store does not hold what was written to it."""

    def __init__(self, path: Path, fault: str = "does not match its checksum") -> None:
        self.cause = f"{path} {fault}"
        super().__init__(
            f"The store is damaged: {self.cause}. `hpcopt repair RUN` keeps every simulation"
            " that is intact, and lets the run go on."
        )


def retrying_stale(action: Callable[[], T]) -> T:
    """On NFS a handle goes stale when another machine replaces its file. A new look-up cures it."""
    for pause in _STALE_PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
        time.sleep(pause)
    return action()


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def _looking(path: Path, look: Callable[[], T]) -> T:
    try:
        return retrying_stale(look)
    except FileNotFoundError:
        raise Damaged(path, "is missing") from None
    except OSError as error:
        if error.errno == errno.EIO:
            raise Damaged(path, f"cannot be read ({error.strerror})") from None
        raise RunError(f"Cannot read {path}: {error.strerror}.") from None


def read_bytes(path: Path) -> bytes:
    return _looking(path, path.read_bytes)


def file_size(path: Path) -> int:
    return _looking(path, path.stat).st_size


def group_metadata(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def read_attributes(node: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(read_bytes(node / METADATA))["attributes"])
    except (ValueError, KeyError, TypeError):
        raise Damaged(node / METADATA, "is not Zarr metadata") from None


def _checksum(content: Any) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def sealed(content: Any) -> dict[str, Any]:
    """Attributes from which `read_document` gives `content` back, or notices damage."""
    return {"content": content, "crc32": _checksum(content)}


def read_document(node: Path) -> Any:
    attributes = read_attributes(node)
    if attributes != sealed(attributes.get("content")):
        raise Damaged(node / METADATA)
    return attributes["content"]
