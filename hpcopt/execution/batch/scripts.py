"""The coordinator's batch script, and the parts that the workers' share with it.

Only `setup` and `directives` are not quoted.
"""

import math
import re
import shlex
from collections.abc import Sequence
from pathlib import Path

from hpcopt.execution.batch.resources import DEFAULT_WORKERS, planned_slots
from hpcopt.execution.settings import ClusterSettings
from hpcopt.formats.walltime import parse_time

# SLURM may send its warning a minute early, which would waste most of a shorter job. The
# coordinator watches the clock itself in any case.
_WARNED_FROM_SECONDS = 600
_BLIND_NODES = 4  # that a coordinator's job leaves for not seeing the run folder
_SHORT_OPTIONS = {"-A": "account", "-c": "cpus-per-task", "-n": "ntasks", "-N": "nodes"}
_SHORT_OPTIONS |= {"-p": "partition", "-q": "qos", "-t": "time", "-M": "clusters", "-x": "exclude"}

Options = dict[str, object]  # None leaves an option out, and True is one with no value


def quoted(value: object) -> str:
    """sbatch has its own quoting, not the shell's."""
    if re.fullmatch(r"[\w@%+=:,./-]+", text := str(value)):
        return text
    return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'


def _directive(name: str, value: object) -> str:
    return f"#SBATCH --{name}" if value is True else f"#SBATCH --{name}={quoted(value)}"


def directives(request: Options) -> list[str]:
    return [_directive(name, value) for name, value in request.items() if value is not None]


def _split(option: str) -> tuple[str, str]:
    """The long name of an option in any of its forms, and its value as written."""
    if option[:2] in _SHORT_OPTIONS:
        return _SHORT_OPTIONS[option[:2]], option[2:].lstrip("= ")
    name, value = (*re.split(r"[= ]+", option.lstrip("-"), maxsplit=1), "")[:2]
    return name, value


def _given(settings: ClusterSettings, *names: str) -> str | None:
    """The value that the study's `directives` give an option. One line may hold several."""
    found = None
    for line in settings.directives:
        for option in re.split(r"\s+(?=-)", line):
            name, value = _split(option)
            if name in names and value:
                found = value.split()[0].strip("\"'")
    return found


def clusters(settings: ClusterSettings) -> str | None:
    """Where the jobs go, if not to the cluster that this machine belongs to."""
    return _given(settings, "clusters", "cluster")


def header(
    settings: ClusterSettings,
    name: str,
    request: Sequence[str],
    log: Path | None,
    avoided: Sequence[str] = (),
) -> list[str]:
    """`log` may have %j in its last part. The job's name comes last: it is how jobs are found."""
    omitted = {_split(option)[0] for option in settings.omit_directives}
    if "mem" in omitted:
        omitted.add("mem-per-cpu")
    options = (_split(line.removeprefix("#SBATCH ")) for line in request)
    lines = [f"#SBATCH --{k}" + (v and f"={v}") for k, v in options if k not in omitted]
    lines += [f"#SBATCH {option}" for option in settings.directives]
    if avoided and "exclude" not in omitted:
        nodes = filter(None, [_given(settings, "exclude"), *avoided])
        lines.append(_directive("exclude", ",".join(nodes)))
    lines.append(_directive("job-name", name))
    if log is None:
        return ["#!/bin/bash", *lines, _directive("output", "/dev/null")]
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


def megabytes(memory: str | None, times: float) -> str | None:
    return memory and f"{math.ceil(int(memory.removesuffix('M')) * times)}M"


def _coordinator_resources(settings: ClusterSettings) -> Options:
    if settings.kind == "allocation":
        whole_nodes = settings.nodes is not None and settings.workers is None
        return {
            "nodes": settings.nodes,
            "no-kill": True,  # the job outlives any node but its first
            "exclusive": whole_nodes or None,
            "ntasks": None if whole_nodes else planned_slots(settings),
            "cpus-per-task": None if whole_nodes else settings.cores,
            "mem-per-cpu": megabytes(settings.memory, 1 / settings.cores),
        }
    slots, cores, memory = 1, 1, settings.coordinator_memory
    if settings.kind == "local":
        slots = settings.workers or min(planned_slots(settings), DEFAULT_WORKERS)
        cores, memory = settings.cores, memory or megabytes(settings.memory, slots + 1)
    return {"nodes": 1, "ntasks": 1, "cpus-per-task": slots * cores, "mem": memory}


def _open_or_move_on(settings: ClusterSettings, log: Path) -> str:
    """The script opens its own log: SLURM would end the job on a node where it cannot."""
    given = shlex.quote(_given(settings, "exclude") or "")
    return f"""\
if ! timeout 120 test -d {shlex.quote(str(log.parent))}; then
    # This node does not see the run folder. Try another, but not the whole cluster.
    trap '' TERM
    nodes=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%x) || exit 1
    count() {{ [ -z "$1" ] || scontrol show hostnames "$1"; }}
    (($(count "$nodes" | wc -l) < $(count {given} | wc -l) + {_BLIND_NODES})) &&
        scontrol requeue "$SLURM_JOB_ID" &&
        scontrol update JobId="$SLURM_JOB_ID" ExcNodeList="${{nodes:+$nodes,}}$SLURMD_NODENAME"
    exit 1
fi
exec >>{shlex.quote(str(log))} 2>&1"""


def coordinator_script(settings: ClusterSettings, name: str, log: Path, argv: Sequence[str]) -> str:
    partition, walltime = settings.partition, settings.walltime
    if settings.kind in ("slurm", "attach"):
        partition = settings.coordinator_partition or partition
        walltime = settings.coordinator_walltime or walltime
    warned = (parse_time(walltime or "") or 0) >= _WARNED_FROM_SECONDS
    request: Options = {"account": settings.account, "qos": settings.qos}
    request |= {"partition": partition, "time": walltime} | _coordinator_resources(settings)
    request |= {"export": "ALL", "requeue": True, "signal": "B:USR1@60" if warned else None}
    lines = header(settings, name, directives(request), None)
    early = "trap '' USR1  # until hpcopt is there to catch it"
    return "\n".join([*lines, "", early, _open_or_move_on(settings, log), body(settings, argv)])
