"""`hpcopt run` and `resume`: from taking a run over to leaving it, finished or not."""

import contextlib
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TextIO

from hpcopt.errors import InputError, Interrupted, RunError, writing
from hpcopt.execution.lease.heartbeat import Lease, hold
from hpcopt.execution.pools.cluster import open_pool
from hpcopt.loop.coordinator import Coordinator
from hpcopt.optimize.settings import check_budget
from hpcopt.report.live.meter import ProgressMeter
from hpcopt.report.live.terminal import Display
from hpcopt.report.progress import address_lines
from hpcopt.runs import outlook
from hpcopt.runs.cautions import cautions
from hpcopt.runs.create import create_run, default_folder, for_new_run
from hpcopt.runs.errands import Comparisons
from hpcopt.runs.findings import Findings
from hpcopt.runs.folder import RunFolder
from hpcopt.runs.provenance import ModelWatch, find_study
from hpcopt.runs.simulations import Simulations
from hpcopt.runs.view import RunView
from hpcopt.store.fence import Displaced
from hpcopt.store.snapshot import Snapshot
from hpcopt.store.writer import Store, open_store
from hpcopt.study.load import load_study
from hpcopt.study.study import Study

_ROUTES = ["hpcopt.report.live.page"]
_SHOW_EVERY_SECONDS = 0.5
_CHECK_MODEL_EVERY_SECONDS = 5.0


@dataclass(frozen=True)
class Options:
    """What may differ from one coordinator to the next."""

    workers: int | None = None
    max_simulations: int | None = None
    report: bool = True
    verify: bool = True

    def __post_init__(self) -> None:
        for name in ("workers", "max_simulations"):
            value = getattr(self, name)
            if value is not None and (type(value) is not int or value < 1):
                raise InputError(f"{name}: should be a whole number from 1; found {value!r}.")

    def apply(self, study: Study) -> Study:
        if not self.verify:
            unverified = study.optimizer.model_copy(update={"verify_step_days": 0.0})
            study = replace(study, optimizer=unverified)
        if self.workers is None:
            return study
        return replace(study, cluster=study.cluster.model_copy(update={"workers": self.workers}))


def _budget(store: Snapshot, study: Study, options: Options) -> int:
    """The option's, else the study's if the user has edited it since, else the run's own."""
    current: int = store.state["settings"]["max_simulations"]
    written = study.optimizer.max_simulations
    edited = "max_simulations" in study.optimizer.model_fields_set and (
        written != store.record["optimizer"].get("max_simulations")
    )
    budget = options.max_simulations or (max(written, current) if edited else current)
    check_budget(budget, len(study.definition.realizations.numbers))
    return budget


def has_work_left(store: Snapshot, study: Study, options: Options) -> bool:
    larger = _budget(store, study, options) > store.state["settings"]["max_simulations"]
    return larger or not store.state["finished"]


class CautionWatch:
    """Says each of a run's cautions and findings once, as soon as it arises."""

    def __init__(self, coordinator: Coordinator, folder: RunFolder, display: Display) -> None:
        self._coordinator, self._folder, self._display = coordinator, folder, display
        self._seen: object = None
        self._said = set[str]()

    def look(self, findings: Findings) -> None:
        state = self._coordinator.state
        if (
            seen := (len(state.set_aside), state.stages[0].iterate is None, findings)
        ) == self._seen:
            return
        self._seen = seen
        grave = (f"CAUTION: {each}" for each in cautions(RunView(self._folder.path, verify=False)))
        for sentence in (*grave, *findings.warnings, *findings.lines):
            if sentence not in self._said:
                self._said.add(sentence)
                self._display.say(sentence)


def _optimize(
    study: Study, folder: RunFolder, store: Store, lease: Lease, budget: int, display: Display
) -> None:
    problem = study.problem()
    work = Simulations(study, problem.objectives, folder, store, display.say_failure)
    coordinator = Coordinator(problem, work, store.state, store)
    if study.optimizer.verify_step_days == 0:
        coordinator.stop_verifying()
    coordinator.set_budget(budget)
    if coordinator.finished:
        return
    ahead = outlook.of_checkpoint(study, store.state)
    coordinator.errands = Comparisons(work, coordinator)
    for note in (*outlook.notes(study, store.state, ahead), *study.warnings):
        display.say(f"Note: {note}")
    study = outlook.with_usable_workers(study, ahead)
    model, meter = ModelWatch(study, store.record), ProgressMeter(coordinator, store, ahead.size)
    cautioned = CautionWatch(coordinator, folder, display)
    shown = checked = 0.0

    def watch() -> None:
        nonlocal shown, checked
        if lease.interrupt:
            coordinator.commit(pool.collect(0))
            raise Interrupted(f"Stopped: {lease.interrupt.rstrip('.')}.")
        now = time.monotonic()
        if now - checked > _CHECK_MODEL_EVERY_SECONDS:
            checked = now
            if edited := model.edited():
                raise Interrupted(f"Stopped: {edited} changed under the run. Undo that first.")
        if now - shown > _SHOW_EVERY_SECONDS or coordinator.finished:
            shown = now
            cautioned.look(work.findings)
            progress = meter.read(pool.status()) | addresses
            lease.show(progress)
            pool.publish({"run": str(folder.path), "name": study.name, "progress": progress})
            display.show(progress)

    with open_pool(
        study.cluster,
        folder.path,
        longest_seconds=meter.longest(checks=False),
        longest_check_seconds=meter.longest(checks=True),
        routes=_ROUTES,
    ) as pool:
        work.slots = lambda: pool.status().slots
        page = None
        if pool.dashboard and study.cluster.kind != "attach":  # another's scheduler lacks the page
            page = pool.dashboard.removesuffix("/status") + "/hpcopt"
        addresses = {"dashboard": pool.dashboard, "page": page, "tunnel": pool.tunnel}
        for line in address_lines(addresses):
            display.say(line)
        coordinator.run(pool, watch)


def _write_report(folder: RunFolder, display: Display) -> None:
    try:
        from hpcopt.report.document import write_report

        write_report(RunView(folder.path))
    except Exception as error:  # the run has finished, whatever becomes of its report
        display.say(f"The report was not written: {error}\n`hpcopt report` tries again.")


def _coordinate(study: Study, folder: RunFolder, options: Options, stream: TextIO) -> RunView:
    with (
        writing(folder.path),
        hold(folder.path) as lease,
        open_store(folder.store, take_over=True) as store,
        contextlib.closing(Display(stream, folder.log)) as display,
    ):
        folder.clear_stop()
        display.say(f"Run {folder.path}: {len(store):,} simulations stored so far.")
        if origin := store.record.get("from"):
            display.say(origin["summary"])
        if store.fault:
            display.say(f"The store's last write was torn, and is done again: {store.fault.cause}.")
        try:
            _optimize(study, folder, store, lease, _budget(store, study, options), display)
        except (RunError, InputError) as error:
            if not store.held:  # how the run stands is for its new coordinator to say
                raise Displaced(folder.store) from None
            state = "interrupted" if isinstance(error, Interrupted) else "failed"
            folder.note_stop(state, str(error))
            display.log(str(error))
            raise
        display.log("Finished.")
        if options.report:
            _write_report(folder, display)
    return RunView(folder.path)


def start_run(
    path: Path, out: Path | None, options: Options, stream: TextIO, source: Path | None = None
) -> RunView:
    study = options.apply(for_new_run(load_study(path), source))
    study.model.check_runnable()
    folder = create_run(study, out or default_folder(study), options.max_simulations, source)
    return _coordinate(study, folder, options, stream)


def study_of(view: RunView, given: Path | None = None) -> Study:
    """The run's study, unchanged since the run began."""
    return find_study(view.folder, view.store.record, view.store.state["settings"], given)


def resume_run(path: Path, given: Path | None, options: Options, stream: TextIO) -> RunView:
    view = RunView(path)
    study = options.apply(study_of(view, given))
    if not has_work_left(view.store, study, options):
        view.store.verify()
        if options.report and not view.folder.report.exists():
            with contextlib.closing(Display(stream, view.folder.log)) as display:
                _write_report(view.folder, display)
        return view
    study.model.check_runnable()
    return _coordinate(study, view.folder, options, stream)
