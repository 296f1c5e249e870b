"""What Flow's PRT file says of itself, and of the keywords that it ignores."""

import contextlib
import re
from pathlib import Path

_HEAD_BYTES = 8 * 2**20
_RELEASE = re.compile(r"^Flow Version\s*=\s*(\S+)", re.MULTILINE)
_IGNORED = re.compile(
    r"^ {1,4}([A-Z][A-Z0-9_-]{1,7}): (keyword not supported|invalid value)", re.MULTILINE
)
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
