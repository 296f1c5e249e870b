"""Files that are on disk when the call returns, and Zarr metadata that carries a checksum."""

import errno
import json
import os
import zlib
from pathlib import Path
from typing import Any

from hpcopt.errors import RunError

METADATA = "zarr.json"


class Damaged(RunError):
    """A file of the store does not hold what was written to it."""

    def __init__(self, path: Path, fault: str = "does not match its checksum") -> None:
        super().__init__(
            f"The store is damaged: {path} {fault}. Restore it from a copy of the run."
        )


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def sync_tree(folder: Path) -> None:
    for path in (*folder.rglob("*"), folder):
        sync(path)


def staged(path: Path, data: bytes) -> Path:
    """A file with `data` beside `path`, to be renamed over it."""
    stage = path.with_name(f".{path.name}.partial")
    try:
        stage.write_bytes(data)
    except OSError:
        stage.unlink(missing_ok=True)
        raise
    return stage


def replace_synced(path: Path, data: bytes) -> None:
    """Put `data` at `path` whole or not at all."""
    if not path.parent.exists():
        path.parent.mkdir()
        sync(path.parent.parent)
    stage = staged(path, data)
    sync(stage)
    stage.replace(path)
    sync(path.parent)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise Damaged(path, "is missing") from None
    except OSError as error:
        raise RunError(f"Cannot read {path}: {error.strerror}.") from None


def group_metadata(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def write_metadata(node: Path, metadata: dict[str, Any]) -> None:
    replace_synced(node / METADATA, json.dumps(metadata, allow_nan=False).encode())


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


def write_document(node: Path, content: Any) -> None:
    write_metadata(node, group_metadata(sealed(content)))


def read_document(node: Path) -> Any:
    attributes = read_attributes(node)
    if attributes != sealed(attributes.get("content")):
        raise Damaged(node / METADATA)
    return attributes["content"]
