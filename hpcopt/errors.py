"""The errors that users see as a message, with no traceback."""

import difflib
import errno
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(ValueError):
    """Bad input. Each problem names the place, the cause and, where there is one, the way out."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class RunError(RuntimeError):
    """The work cannot go on: the simulator, the cluster or the store failed."""


class Interrupted(RunError):
    """The run stopped before its end, with nothing lost, and can be resumed."""

    #: What the command line adds to the message.
    advice = "`hpcopt resume` goes on from here."


class NoRoom(Interrupted):
    """A full disk stopped a command that only writes out what a run holds."""

    advice = "Make room, then give the same command again."


def is_disk_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def writing(place: Path, *, resumable: bool = True) -> Iterator[None]:
    """Turns the operating system's refusal to write into a message."""
    try:
        yield
    except OSError as error:
        if isinstance(error, TimeoutError) and error.errno is None:
            raise  # Python's own, as when Dask waits too long on a busy machine
        if is_disk_full(error):
            full = f"The disk is full ({error.strerror}) at {place}."
            if not resumable:
                raise NoRoom(f"{full} The run is unharmed.") from None
            raise Interrupted(
                f"{full} All that was committed is safe: make room, then resume."
            ) from None
        cause = error.strerror or error
        raise RunError(f"Cannot write {error.filename or place}: {cause}.") from None


class ErrorList:
    """Gathers input errors, so that the user sees them all at once."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, place: str, cause: str) -> None:
        self.found.append(f"{place}: {cause}" if place else cause)

    @contextmanager
    def at(self, place: str = "") -> Iterator[None]:
        """Note an InputError from the block under `place`, and go on after the block."""
        try:
            yield
        except InputError as error:
            for cause in error.problems:
                self.add(place, cause)

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*dict.fromkeys(self.found))


def suggestion(word: str, choices: Iterable[str]) -> str:
    """' Did you mean "X"?' for the nearest choice, or nothing if none is near."""
    folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word.casefold(), folded, n=1)
    return f' Did you mean "{folded[near[0]]}"?' if near else ""
