"""Files that a reader finds whole or not at all, even while two processes write them."""

from pathlib import Path

from hpcopt.formats.drafts import drafting

# A heartbeat is written every second, and to list its folder each time would load a file server.
_written: set[Path] = set()


def write_whole(path: Path, data: bytes) -> None:
    """Not synced: what must survive a crash goes through `store.durable`."""
    with drafting(path.parent, f".{path.name}.", clear=path not in _written) as draft:
        _written.add(path)
        draft.write_bytes(data)
        draft.replace(path)


def put(path: Path, data: bytes) -> None:
    """The same, in a folder that may have to be made."""
    path.parent.mkdir(exist_ok=True)
    write_whole(path, data)
