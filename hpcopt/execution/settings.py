"""The `[cluster]` table of a study, and the site profile beneath it."""

import datetime
import math
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter

from hpcopt.errors import ErrorList, InputError
from hpcopt.formats.toml import AnyCase, OneOrMore, Seconds, TomlTable, read_toml, validate
from hpcopt.formats.walltime import format_time, parse_time

_MEGABYTES = {"m": 1, "g": 2**10, "t": 2**20}


def _walltime(value: Any) -> str:
    if isinstance(value, datetime.time):
        value = value.isoformat("seconds")
    if not isinstance(value, str):
        raise ValueError(f'{value!r} needs a unit: write "04:00:00", "90 min" or "2 d"')
    seconds = parse_time(value.strip())
    if seconds is None:
        seconds = TypeAdapter(Seconds).validate_python(value) if value.strip() else 0
    if not 0 < seconds <= 365 * 86400:
        raise ValueError("must be more than zero, and at most a year")
    return format_time(60 * math.ceil(seconds / 60))


def _memory(value: Any) -> str:
    match = re.fullmatch(r"(\d+\.?\d*)\s*([mgt])(i?b)?", str(value).strip().lower())
    if match is None or not float(match[1]):
        raise ValueError(f'{value!r} is not an amount of memory such as "500 MB" or "4 GB"')
    return f"{math.ceil(float(match[1]) * _MEGABYTES[match[2]])}M"


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("needs a whole number, not true or false")
    return value


def _one_line(value: str) -> str:
    if not value.strip() or not value.strip().isprintable():
        raise ValueError("needs one line of text")
    return value.strip()


def _option(value: str) -> str:
    option = _one_line(value).removeprefix("#SBATCH").strip()
    if not option.startswith("-"):
        raise ValueError(f'"{value}" is not an option of sbatch, such as "--constraint=avx2"')
    return option


def _listener(value: Any) -> str:
    match = re.fullmatch(r"(?:([\w.-]+)?:)?(\d+)", str(value).strip())
    if match is None or int(match[2]) > 65535:
        raise ValueError(f'{value!r} is not a port, or a host and port such as "0.0.0.0:8787"')
    return f"{match[1] or '127.0.0.1'}:{int(match[2])}"


def _ports(value: Any) -> str:
    match = re.fullmatch(r"(\d+)(?:\s*[-:]\s*(\d+))?", str(value).strip())
    if match is None or not 0 < int(match[1]) <= int(match[2] or match[1]) <= 65535:
        raise ValueError(f'{value!r} is not a port, or a range of ports such as "8790-8799"')
    return "-".join(filter(None, match.groups()))


Line = Annotated[str, AfterValidator(_one_line)]
Walltime = Annotated[str, BeforeValidator(_walltime)]  # as D-HH:MM:SS, in whole minutes
Memory = Annotated[str, BeforeValidator(_memory)]  # in megabytes, as "4096M"
Options = Annotated[list[Annotated[str, AfterValidator(_option)]], OneOrMore]
Count = Annotated[int, BeforeValidator(_not_a_switch), Field(ge=1, le=100_000)]


class ClusterSettings(TomlTable):
    kind: Annotated[Literal["local", "slurm", "allocation", "attach"], AnyCase] = "local"
    profile: Line | None = None
    workers: Count | None = None
    cores: Count = 1
    memory: Memory | None = None
    scratch: Line | None = None
    dashboard: Annotated[str, BeforeValidator(_listener)] = "127.0.0.1:8787"

    partition: Line | None = None
    account: Line | None = None
    qos: Line | None = None
    walltime: Walltime | None = None
    simulations_per_job: Count = 1
    nodes: Count | None = None
    coordinator_partition: Line | None = None
    coordinator_walltime: Walltime | None = None
    coordinator_memory: Memory | None = None
    modules: Annotated[list[Line], OneOrMore] = Field(default=[])
    setup: Annotated[list[str], OneOrMore] = Field(default=[])
    directives: Options = Field(default=[])
    omit_directives: Options = Field(default=[])
    interface: Line | None = None
    port: Annotated[str, BeforeValidator(_ports)] | None = None
    worker_interface: Line | None = None
    connect_timeout: Seconds = Field(default=600.0, gt=0)

    scheduler: Line | None = None

    @property
    def submits_jobs(self) -> bool:
        """Whether each worker is a batch job of its own."""
        return self.kind == "slurm"


def _anchored(settings: ClusterSettings, folder: Path) -> dict[str, Any]:
    """The keys that were given, with their paths taken from the folder of their own file."""
    given = settings.model_dump(exclude_unset=True)
    for key in ("profile", "scratch", "scheduler"):
        value = given.get(key)
        if value and "://" not in value and not re.match(r"[$~]|[\w.-]+:\d+$", value):
            given[key] = str(folder.absolute() / value)
    return given


def _profile(path: Path) -> dict[str, Any]:
    problems = ErrorList()
    with problems.at("cluster.profile"):
        table = read_toml(path)
        if [key.lower() for key in table] == ["cluster"]:
            (table,) = table.values()
        with problems.at(f"cluster.profile: {path}"):
            given = _anchored(validate(ClusterSettings, table), path.parent)
            if "profile" in given:
                raise InputError("a profile cannot name another.")
            if not given:
                raise InputError("it sets nothing.")
    problems.raise_any()
    return given


def load_cluster(table: dict[str, Any], folder: Path) -> ClusterSettings:
    """The study's table laid over its site profile. Paths are relative to `folder`."""
    given = _anchored(validate(ClusterSettings, table, "cluster"), folder)
    if given.get("profile"):
        given = _profile(Path(os.path.expandvars(given["profile"])).expanduser()) | given
    if "kind" not in given:
        if "scheduler" in given:
            given["kind"] = "attach"
        elif given.keys() & {"partition", "account", "qos", "walltime"}:
            raise InputError(
                'cluster.kind: is missing. Write "slurm" for workers as SLURM jobs, "allocation"'
                ' for one job of several nodes, or "local" for one machine.'
            )
    settings = validate(ClusterSettings, given, "cluster")
    if settings.kind == "attach" and settings.scheduler is None:
        raise InputError("cluster.scheduler: is missing. Give its address or its scheduler file.")
    if settings.kind == "allocation" and (settings.nodes or 0) > (settings.workers or math.inf):
        raise InputError("cluster.nodes: is more than cluster.workers, so some would stand idle.")
    return settings
