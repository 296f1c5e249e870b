"""The batch scripts of workers and coordinators. Only `setup` and `directives` are not quoted."""

import math
import re
import shlex
from collections.abc import Sequence
from pathlib import Path

from hpcopt.execution import liveness, processes, slurm
from hpcopt.execution.files import cluster_folder
from hpcopt.execution.session import Session
from hpcopt.execution.settings import DEFAULT_WORKERS, ClusterSettings, planned_slots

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


def _body(settings: ClusterSettings, argv: Sequence[str]) -> list[str]:
    lines = [f"module load {shlex.join(module.split())}" for module in settings.modules]
    lines += settings.setup
    if lines:
        lines = ["set -e", *lines]
    if settings.modules:
        lines.insert(0, "type module >/dev/null 2>&1 || . /etc/profile")
    return [*lines, f"exec {shlex.join(argv)}", ""]


def _megabytes(memory: str | None, times: float) -> str | None:
    return memory and f"{math.ceil(int(memory.removesuffix('M')) * times)}M"


def worker_log(run_folder: Path, label: str) -> Path:
    return cluster_folder(run_folder) / f"worker-{label}.log"


def worker_body(
    settings: ClusterSettings, session: Session, scheduler: str, slots: int, name: str
) -> str:
    interface = settings.worker_interface or settings.interface or ""
    arguments = (scheduler, session.key_file, slots, name, interface)
    return "\n".join(_body(settings, processes.module_command("worker", *arguments)))


def worker_script(
    settings: ClusterSettings, session: Session, scheduler: str, slots: int, name: str
) -> str:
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
    header = _header(settings, session.job_name, request, worker_log(session.run_folder, "%j"))
    return "\n".join([*header, "", worker_body(settings, session, scheduler, slots, name)])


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


def coordinator_script(
    settings: ClusterSettings, run_folder: Path, name: str, argv: Sequence[str]
) -> str:
    partition, walltime = settings.partition, settings.walltime
    if settings.kind in ("slurm", "attach"):
        partition = settings.coordinator_partition or partition
        walltime = settings.coordinator_walltime or walltime
    warned = (slurm.parse_time(walltime or "") or 0) >= _WARNED_FROM_SECONDS
    request = {"partition": partition, "time": walltime} | _coordinator_resources(settings)
    request |= {"export": "ALL", "requeue": True, "signal": "B:USR1@60" if warned else None}
    request["open-mode"] = "append"
    header = _header(settings, name, request, cluster_folder(run_folder) / liveness.OUTPUT)
    early = "trap '' USR1  # until hpcopt is there to catch it"
    return "\n".join([*header, "", early, *_body(settings, argv)])
