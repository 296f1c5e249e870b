"""`hpcopt report`: the HTML report, with top views simulated first if they are asked for."""

import sys
from pathlib import Path

from hpcopt.errors import RunError, writing
from hpcopt.formats.display import count
from hpcopt.report.document import write_report
from hpcopt.report.maps import keep_map, kept_map, mapped_realization
from hpcopt.report.optima import distinct
from hpcopt.runs.view import RunView


def _simulate_maps(view: RunView, given: Path | None) -> list[str]:
    """Keep the top views that the run lacks, and say why any could not be had."""
    from hpcopt.commands.run import study_of
    from hpcopt.runs.here import simulate_here

    lacking = [result for result in distinct(view) if kept_map(view, result) is None]
    if not lacking:
        return []
    study = study_of(view, given)
    if not study.model.has_maps:
        print("--maps: this study's simulator gives no grid, so it has no maps.", file=sys.stderr)
        return []
    study.model.check_runnable()
    print(f"Simulating {count(len(lacking), 'schedule')} with grid output.", file=sys.stderr)
    realization = mapped_realization(view)
    points = [result.point for result in lacking]
    cases = [study.case(p.controls, realization, p.plan, want_map=True) for p in points]
    failures = []
    for result, output in zip(lacking, simulate_here(study, cases), strict=True):
        if isinstance(output, str):
            failures.append(f"{result.label}: {output}")
        elif output.top_view is None:
            failures.append(f"{result.label}: the simulator wrote no grid.")
        else:
            keep_map(view, result, output.top_view)
    return failures


def report_run(run: Path, maps: bool, study: Path | None) -> Path:
    view = RunView(run)
    with writing(view.folder.path, resumable=False):
        failures = _simulate_maps(view, study) if maps else []
        path = write_report(view, pdf=True)
    if failures:
        raise RunError("\n".join([f"Wrote {path}, but not every map could be made.", *failures]))
    return path
