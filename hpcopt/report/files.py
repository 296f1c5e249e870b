"""Files that a reader finds whole or not at all, even while two reports are being written."""

import os
from pathlib import Path


def put(path: Path, data: bytes) -> None:
    path.parent.mkdir(exist_ok=True)
    stage = path.with_name(f".{path.name}.{os.urandom(6).hex()}")
    try:
        stage.write_bytes(data)
        stage.replace(path)
    finally:
        stage.unlink(missing_ok=True)
