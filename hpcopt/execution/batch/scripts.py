"""The batch scripts of workers and coordinators. Only `setup` and `directives` are not quoted."""

import math
import re
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path

from hpcopt.execution.batch.resources import DEFAULT_WORKERS, planned_slots
from hpcopt.execution.settings import ClusterSettings
from hpcopt.formats.walltime import parse_time

# SLURM may send its warning a minute early, which would waste most of a shorter job. The
# coordinator watches the clock itself in any case.
_WARNED_FROM_SECONDS = 600
_SHORT_OPTIONS = {"-A": "account", "-c": "cpus-per-task", "-n": "ntasks", "-N": "nodes"}
_SHORT_OPTIONS |= {"-p": "partition", "-q": "qos", "-t": "time"}

Options = dict[str, object]  # None leaves an option out, and True is one with no value


def _directive(name: str, value: object) -> str:
    if value is True:
        return f"#SBATCH --{name}"
    text = str(value)
    if not re.fullmatch(r"[\w@%+=:,./-]+", text):  # sbatch has its own quoting, not the shell's
        text = '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'
    return f"#SBATCH --{name}={text}"


def _header(settings: ClusterSettings, name: str, request: Options, log: Path) -> list[str]:
    """`log` may have %j in its last part. The job's name comes last: it is how jobs are found."""
    omitted = {
        _SHORT_OPTIONS.get(option, option.lstrip("-").split("=")[0])
        for option in settings.omit_directives
    }
    if "mem" in omitted:
        omitted.add("mem-per-cpu")
    request = {"account": settings.account, "qos": settings.qos} | request
    lines = [_directive(k, v) for k, v in request.items() if v is not None and k not in omitted]
    lines += [f"#SBATCH {option}" for option in settings.directives]
    lines.append(_directive("job-name", name))
    folder = str(log.parent)
    if "\\" in folder or not folder.isprintable():  # more than a file name pattern can say
        target = f"{shlex.quote(folder)}/{log.name.replace('%j', '$SLURM_JOB_ID')}"
        return ["#!/bin/bash", *lines, _directive("output", "/dev/null"), f"exec >>{target} 2>&1"]
    pattern = f"{folder.replace('%', '%%')}/{log.name}"
    return ["#!/bin/bash", *lines, _directive("output", pattern)]


def body(settings: ClusterSettings, argv: Sequence[str]) -> str:
    """The shell lines that set up the site's environment, and then become `argv`."""
    lines = [f"module load {shlex.join(module.split())}" for module in settings.modules]
    lines += settings.setup
    if lines:
        lines = ["set -e", *lines]
    if settings.modules:
        lines.insert(0, "type module >/dev/null 2>&1 || . /etc/profile")
    return "\n".join([*lines, f"exec {shlex.join(argv)}", ""])


def _megabytes(memory: str | None, times: float) -> str | None:
    return memory and f"{math.ceil(int(memory.removesuffix('M')) * times)}M"


def worker_script(
    settings: ClusterSettings,
    name: str,
    log: Callable[[str], Path],
    slots: int,
    argv: Sequence[str],
) -> str:
    """`log` gives the path of a job's output from its id."""
    request: Options = {
        "partition": settings.partition,
        "time": settings.walltime,
        "nodes": 1,
        "ntasks": 1,
        "cpus-per-task": slots * settings.cores,
        "mem": _megabytes(settings.memory, slots),
        "export": "ALL",
        "no-requeue": True,
    }
    header = _header(settings, name, request, log("%j"))
    return "\n".join([*header, "", body(settings, argv)])


def _coordinator_resources(settings: ClusterSettings) -> Options:
    if settings.kind == "allocation":
        whole_nodes = settings.nodes is not None and settings.workers is None
        return {
            "nodes": settings.nodes,
            "exclusive": whole_nodes or None,
            "ntasks": None if whole_nodes else planned_slots(settings),
            "cpus-per-task": None if whole_nodes else settings.cores,
            "mem-per-cpu": _megabytes(settings.memory, 1 / settings.cores),
        }
    slots, cores, memory = 1, 1, settings.coordinator_memory
    if settings.kind == "local":
        slots = settings.workers or min(planned_slots(settings), DEFAULT_WORKERS)
        cores, memory = settings.cores, memory or _megabytes(settings.memory, slots + 1)
    return {"nodes": 1, "ntasks": 1, "cpus-per-task": slots * cores, "mem": memory}


def coordinator_script(settings: ClusterSettings, name: str, log: Path, argv: Sequence[str]) -> str:
    partition, walltime = settings.partition, settings.walltime
    if settings.kind in ("slurm", "attach"):
        partition = settings.coordinator_partition or partition
        walltime = settings.coordinator_walltime or walltime
    warned = (parse_time(walltime or "") or 0) >= _WARNED_FROM_SECONDS
    request = {"partition": partition, "time": walltime} | _coordinator_resources(settings)
    request |= {"export": "ALL", "requeue": True, "signal": "B:USR1@60" if warned else None}
    request["open-mode"] = "append"
    header = _header(settings, name, request, log)
    early = "trap '' USR1  # until hpcopt is there to catch it"
    return "\n".join([*header, "", early, body(settings, argv)])
