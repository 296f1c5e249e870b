"""What a run folder holds."""

import contextlib
import json
from dataclasses import dataclass
from pathlib import Path

from hpcopt.errors import InputError


def repaired_path(store: Path) -> Path:
    """Where a repaired store waits, whole, for the damaged one to make way."""
    return store.with_name(f"{store.name}.repaired")


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def existing(cls, path: Path) -> "RunFolder":
        folder = cls(path.resolve())
        if not folder.store.is_dir():
            cause = "it has no store.zarr" if path.is_dir() else "there is no such folder"
            if repaired_path(folder.store).is_dir():
                raise InputError(f"{path}: its repair was interrupted. Run `hpcopt repair` again.")
            raise InputError(f"{path} is not a run: {cause}. `hpcopt run STUDY` starts one.")
        return folder

    @property
    def store(self) -> Path:
        return self.path / "store.zarr"

    @property
    def inputs(self) -> Path:
        """A copy of the study and its smaller files, for a run that is moved away from them."""
        return self.path / "inputs"

    @property
    def log(self) -> Path:
        return self.path / "hpcopt.log"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    @property
    def histories(self) -> Path:
        """Each realization's restart file. Any of them is made again if it is gone."""
        return self.path / "histories"

    @property
    def comparisons(self) -> Path:
        """What the simulations beside the first round gave."""
        return self.path / "comparisons"

    def failure(self, number: int) -> Path:
        """What a failed simulation left: its log, and `error.txt`."""
        return self.path / "failures" / f"{number:06d}"

    def note_stop(self, state: str, message: str) -> None:
        """Say why the coordinator left early. Best effort: the disk may be full."""
        with contextlib.suppress(OSError):
            (self.path / "stopped.json").write_text(json.dumps([state, message]))

    def clear_stop(self) -> None:
        (self.path / "stopped.json").unlink(missing_ok=True)

    def last_stop(self) -> tuple[str, str] | None:
        with contextlib.suppress(OSError, ValueError):
            state, message = json.loads((self.path / "stopped.json").read_text())
            return state, message
        return None
