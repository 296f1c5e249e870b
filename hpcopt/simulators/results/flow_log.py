"""What Flow's PRT file says of itself, the keywords that it ignores and the wells that it drops."""

import contextlib
import re
from pathlib import Path

_HEAD_BYTES = 8 * 2**20
_RELEASE = re.compile(r"^Flow Version\s*=\s*(\S+)", re.MULTILINE)
_IGNORED = re.compile(
    r"^ {1,4}([A-Z][A-Z0-9_-]{1,7}): (keyword not supported|invalid value)", re.MULTILINE
)
_TIME_STEP = re.compile(r"Starting time step .* at day ([0-9.e+]+)/")
_GIVEN_UP = re.compile(r"Well (\S+) will be shut (?:as it can ?not operate|because it .*converge)")
# These change no result in any simulator.
_HARMLESS = re.compile(
    r"(NO)?(ECHO|WARN|INSPEC|RSSPEC|MONITO|RNSPEC)R?|RPT.*|MESSAGES|EXCEL|NSTACK|MSGFILE|FILEUNIT"
    r"|[A-Z]+DIMS"
)


def read_log(root: Path) -> tuple[str | None, tuple[str, ...]]:
    """Flow with its release, and its warnings. Nothing, if the run was not Flow's."""
    text = ""
    with contextlib.suppress(OSError), root.with_suffix(".PRT").open("rb") as file:
        text = file.read(_HEAD_BYTES).decode(errors="replace")
    if (release := _RELEASE.search(text)) is None:
        return None, ()
    found = [each for each in _IGNORED.findall(text) if not _HARMLESS.fullmatch(each[0])]
    names = [name for name, how in found if "keyword" in how]
    names += [f"a value in {name}" for name, how in found if "keyword" not in how]
    ignored = (
        f"Flow {release[1]} ignores {', '.join(dict.fromkeys(names))}, which it does not support."
    )
    return f"Flow {release[1]}", (ignored,) if names else ()


def given_up(root: Path) -> list[tuple[str, float]]:
    """The wells that Flow shut as it could not solve them, each with the day of that time step."""
    found, day = [], 0.0
    with contextlib.suppress(OSError), root.with_suffix(".PRT").open(errors="replace") as file:
        for line in file:
            if step := _TIME_STEP.match(line):
                day = float(step[1])
            elif well := _GIVEN_UP.search(line):
                found.append((well[1], day))
    return found
