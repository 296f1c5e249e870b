"""The dashboard during a real run, which goes on only when a test lets it."""

import contextlib
import socket
import socketserver
import threading
from types import SimpleNamespace
from urllib.parse import urlsplit

import psutil
import pytest
from support.reported_runs import NAME, WELLS, write_odd_study
from support.studies import hpcopt, start, status, wait_until

from hpcopt.report.document import write_report
from hpcopt.runs.view import RunView

# The third simulation fails, and each waits until `allowed` holds a number as high as its own.
GATE = """
    number = len((HERE / "calls.txt").read_text().split())
    while number > max(int(path.name) for path in (HERE / "allowed").iterdir()):
        time.sleep(0.05)
    if number == 3:
        raise RuntimeError("<i>no</i> licence")
    swept ="""
TASKS = "[...Bokeh.documents[0].all_models].flatMap(model => [...model.data?.name ?? []])"


@pytest.fixture
def live(tmp_path):
    study = write_odd_study(tmp_path, '[cluster]\ndashboard = "127.0.0.1:0"\n')
    model, run = tmp_path / "model.py", tmp_path / "run"
    model.write_text(model.read_text().replace("\n    swept =", GATE))
    (tmp_path / "allowed").mkdir()
    (tmp_path / "allowed" / "0").touch()
    with start("run", study, "--workers", 1, "--no-report") as process:
        try:
            wait_until(lambda: (run / "store.zarr").exists() and RunView(run).progress)
            yield SimpleNamespace(
                run=run,
                process=psutil.Process(process.pid),
                port=urlsplit(status(run)["dashboard"]).port,
                allow=lambda count: (tmp_path / "allowed" / str(count)).touch(),
            )
        finally:
            process.terminate()
            process.communicate(timeout=120)


@contextlib.contextmanager
def tunnel(port):
    """Another port that leads to `port`, as `ssh -L` makes one."""

    def pump(source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", port)) as far:
                threading.Thread(target=pump, args=(self.request, far), daemon=True).start()
                pump(far, self.request)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{server.server_address[1]}"
        server.shutdown()


def painters(process):
    found = []
    for child in process.children(recursive=True):
        with contextlib.suppress(psutil.Error):
            found += [child] * ("hpcopt.report.live.painter" in child.cmdline())
    return found


def test_dasks_page_and_ours_follow_a_live_run_through_a_tunnel(live, visit):
    with tunnel(live.port) as host:
        assert not painters(live.process)
        seen = visit(f"http://{host}/hpcopt")
        page = seen.page
        page.get_by_text("1 of 1").wait_for()
        page.get_by_text("once the initial controls have been simulated").wait_for()
        assert seen.text("h1") == NAME
        (painter,) = painters(live.process)
        assert painter.nice() > live.process.nice() or painter.nice() == 19

        live.allow(32)
        page.get_by_text("Search for NPCTC").wait_for()
        page.locator("#summary dd", has_text="31").wait_for()
        assert {*WELLS.values(), "Worst violation (%)"} <= set(seen.labels("#figures"))
        assert "Pareto front so far" in seen.text("#figures")
        assert all("<i>no</i> licence" in seen.text(f"#failures {tag}") for tag in ("p", "pre"))

        page.get_by_role("link", name="Dask's status").click()
        page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
        page.wait_for_function(f"{TASKS}.includes('npv iteration 0 perturbation')")
        assert page.locator("canvas").count() > 0
        page.get_by_role("link", name="hpcopt").click()
        page.get_by_text("Search for NPCTC").wait_for()

        write_report(RunView(live.run))
        assert "The run is running, so these are its best" in visit(live.run).text("body")

        (painter,) = painters(live.process)
        hpcopt("stop", live.run)
        page.get_by_text("No connection").wait_for()
        assert (seen.errors, seen.hosts) == ([], {host})
        wait_until(lambda: not painter.is_running() or painter.status() == psutil.STATUS_ZOMBIE)


def test_dasks_page_shows_the_round_as_it_stands(live, visit):
    """Of four perturbations one has finished, one has failed, one runs and one waits."""
    live.allow(3)
    page = visit(f"http://127.0.0.1:{live.port}/status").page
    page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
    counts = "total: 4, waiting: 0, queued: 1, processing: 1, in-memory: 1, no-worker: 0, erred: 1"
    title = "Bokeh.documents[0].get_model_by_name('task_progress').title.text"
    page.wait_for_function(f"{title}.endsWith('{counts}')")


def test_nothing_is_drawn_once_nobody_looks(live, visit):
    page = visit(f"http://127.0.0.1:{live.port}/hpcopt").page
    wait_until(lambda: painters(live.process))
    page.close()
    wait_until(lambda: not painters(live.process))
    assert status(live.run)["state"] == "running"
