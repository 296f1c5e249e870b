import asyncio
import json
import signal
import socket
import stat
import subprocess
import sys
import threading
import time
import urllib.request
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from distributed import Client, LocalCluster, Security
from distributed.comm import connect
from support import jobs
from support.jobs import alive, collect, job, lines
from support.studies import Child, wait_until

from hpcopt.errors import InputError, RunError
from hpcopt.execution.pools.cluster import open_pool
from hpcopt.execution.pools.dask_client import ClientPool
from hpcopt.execution.settings import ClusterSettings
from hpcopt.execution.tls import security


def pool_in(folder, routes=(), **settings):
    settings = ClusterSettings(**{"workers": 2, "dashboard": 0} | settings)
    return open_pool(settings, folder, longest_seconds=None, routes=routes)


def fetch(pool, page):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(pool.dashboard.replace("status", page)) as answer:
        return answer.read().decode()


def broker():
    (found,) = [p for p in psutil.Process().children() if "hpcopt.execution.broker" in p.cmdline()]
    return found


def test_each_job_runs_once_and_no_more_at_a_time_than_there_are_slots(tmp_path):
    started, gate = tmp_path / "started", tmp_path / "gate"
    with pool_in(tmp_path) as pool:
        for number in range(20):
            pool.submit(job(f"wait-{number}", jobs.wait_for, started, gate))
        wait_until(lambda: len(lines(started)) == 2 and pool.status().waiting == 18)
        assert (pool.status().slots, pool.status().busy) == (2, 2)
        gate.touch()
        assert {done.outcome for done in collect(pool, 20).values()} == {"returned"}
    assert len(lines(started)) == 20
    assert len(set(lines(started))) == 2


def test_dask_holds_the_whole_round_and_sees_its_failures_and_memory(tmp_path):
    def hoard(workdir):
        code = "import time; held = b'x' * 400 * 2**20; time.sleep(600)"
        subprocess.run([sys.executable, "-c", code])

    def states(dask_scheduler):
        return dict(Counter(task.state for task in dask_scheduler.tasks.values()))

    def memory(dask_scheduler):
        return dask_scheduler.memory.process

    with pool_in(tmp_path, workers=1) as pool:
        (key,) = tmp_path.glob("cluster/session-*/key.pem")
        address = json.loads(fetch(pool, "json/identity.json"))["address"]
        pool.submit(job("round-0", jobs.echo, 0))
        pool.submit(job("round-1", jobs.complain))
        for number in range(2, 13):
            pool.submit(job(f"round-{number}", hoard))
        collect(pool, 2)
        with Client(address, security=security(key), set_as_default=False) as client:
            ask = client.run_on_scheduler
            assert ask(states) == {"memory": 1, "erred": 1, "processing": 1, "queued": 10}
            wait_until(lambda: ask(memory) > 400 * 2**20)
            assert not ask(lambda: "bokeh.server" in sys.modules)


def test_a_cancelled_job_is_ended_with_its_children_and_a_waiting_one_never_starts(tmp_path):
    pids, never = tmp_path / "pids", tmp_path / "never"
    with pool_in(tmp_path, workers=1) as pool:
        pool.submit(job("hang-0", jobs.hang_with_children, pids))
        pool.submit(job("never-1", jobs.crash, never))
        pool.submit(job("last-2", jobs.echo, "done"))
        wait_until(lambda: lines(pids))
        pool.cancel("never-1")
        pool.cancel("hang-0")
        assert collect(pool, 1)["last-2"].value == "done"
        assert not any(map(alive, lines(pids)))
        assert pool.status().lost == 0
    assert not never.exists()


def test_a_job_that_kills_its_worker_is_given_up_and_its_neighbour_is_not(tmp_path):
    with pool_in(tmp_path) as pool:
        pool.submit(job("neighbour-0", jobs.sleep, 1))
        pool.submit(job("killer-1", jobs.kill_ancestor, tmp_path / "attempts", 1))
        ended = collect(pool, 2)
        assert pool.status().lost >= 3
    assert (ended["neighbour-0"].outcome, ended["killer-1"].outcome) == ("returned", "given up")


def test_the_pool_goes_on_when_dask_itself_is_killed(tmp_path):
    started, gate = tmp_path / "started", tmp_path / "gate"
    with pool_in(tmp_path) as pool:
        pool.submit(job("wait-0", jobs.wait_for, started, gate))
        (first,) = wait_until(lambda: lines(started))
        broker().kill()
        wait_until(lambda: not alive(first))
        gate.touch()
        assert collect(pool, 1)["wait-0"].outcome == "returned"
    assert list(tmp_path.glob("cluster/session-*")) == []


def test_a_killed_coordinator_leaves_no_process_and_no_key(tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(
        "import sys; from pathlib import Path\n"
        f"sys.path += {sys.path!r}\n"
        "from support.jobs import *\n"
        "from hpcopt.execution.pools.cluster import ClusterSettings, open_pool\n"
        "print('once', flush=True)\n"
        "with open_pool(ClusterSettings(workers=1), Path(), longest_seconds=None) as pool:\n"
        "    pool.submit(job('hang-0', hang_with_children, Path('pids')))\n"
        "    pool.collect(600)\n"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with Child([sys.executable, script], cwd=tmp_path, **pipes) as coordinator:
        pids = wait_until(lambda: lines(tmp_path / "pids"))
        coordinator.kill()
        assert coordinator.stdout.read() == b"once\n"
    wait_until(lambda: not any(map(alive, pids)) and not list(tmp_path.glob("cluster/session-*")))


def test_a_pool_works_from_a_thread_and_leaves_signal_handlers_alone(tmp_path):
    def work():
        with pool_in(tmp_path) as pool:
            pool.submit(job("echo-0", jobs.echo, 5))
            return collect(pool, 1)["echo-0"].value

    handler = signal.getsignal(signal.SIGINT)
    with ThreadPoolExecutor() as threads:
        assert threads.submit(work).result() == 5
    assert signal.getsignal(signal.SIGINT) is handler


async def identify(address, credentials):
    comm = await connect(address, timeout=3, **credentials.get_connection_args("client"))
    await comm.write({"op": "identity"})
    try:
        return (await comm.read())["type"]
    finally:
        comm.abort()


def test_all_listens_on_loopback_and_only_the_holder_of_the_key_can_connect(tmp_path):
    with pool_in(tmp_path) as pool:
        wait_until(lambda: pool.status().slots)
        listening = [c for c in broker().net_connections() if c.status == psutil.CONN_LISTEN]
        assert {c.laddr.ip for c in listening} == {"127.0.0.1"}

        (key,) = tmp_path.glob("cluster/session-*/key.pem")
        assert [stat.S_IMODE(path.stat().st_mode) for path in (key.parent, key)] == [0o700, 0o600]
        identity = json.loads(fetch(pool, "json/identity.json"))
        stranger = Security.temporary()
        stranger.tls_ca_file = str(key)  # it trusts the run, but the run does not know it
        for address in (identity["address"], *identity["workers"]):
            assert asyncio.run(identify(address, security(key))) in ("Scheduler", "Worker")
            for scheme, credentials in (("tls", stranger), ("tcp", Security())):
                with pytest.raises(OSError):
                    asyncio.run(identify(address.replace("tls", scheme), credentials))
    assert not key.parent.exists()


def test_the_dashboard_has_dasks_plots_and_the_callers_pages(tmp_path, monkeypatch):
    (tmp_path / "own_page.py").write_text(
        "from distributed.http.utils import RequestHandler\n"
        "class Page(RequestHandler):\n"
        "    def get(self):\n"
        "        self.write(self.server.get_metadata(['hpcopt'], default={}))\n"
        "routes = [('/own', Page, {})]\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pool_in(tmp_path, ["own_page"], dashboard=port) as pool:
            pool.publish({"stage": 1})
            wait_until(lambda: json.loads(fetch(pool, "own")) == {"stage": 1})
            assert "Task Stream" in fetch(pool, "status")
            own_port = pool.dashboard.split(":")[2].removesuffix("/status")
            assert own_port != str(port)
            assert pool.tunnel.startswith(f"ssh -N -L {own_port}:127.0.0.1:{own_port} ")


def test_scratch_that_cannot_be_written_is_an_error_not_a_failed_job(tmp_path):
    (tmp_path / "file").touch()
    with (
        pytest.raises(RunError, match=r"Cannot write in the scratch folder.*cluster\.scratch"),
        pool_in(tmp_path, scratch=str(tmp_path / "file" / "below")) as pool,
    ):
        pool.submit(job("echo-0", jobs.echo, 0))
        collect(pool, 1)


@pytest.fixture
def users_cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    options |= {"worker_dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


def test_attaching_uses_a_running_scheduler_and_leaves_it_as_it_was(tmp_path, users_cluster):
    file, pids = tmp_path / "scheduler.json", tmp_path / "pids"
    file.write_text(json.dumps({"address": users_cluster.scheduler_address}))
    with pool_in(tmp_path, kind="attach", scheduler=str(file)) as pool:
        pool.submit(job("hang-0", jobs.hang_with_children, pids))
        pool.submit(job("echo-1", jobs.echo, 3))
        assert collect(pool, 1)["echo-1"].value == 3
        wait_until(lambda: lines(pids))
    assert not any(map(alive, lines(pids)))
    with Client(users_cluster) as client:
        assert client.submit(abs, -1).result() == 1
        assert len(client.nthreads()) == 2


def test_an_attached_worker_takes_one_job_for_every_so_many_threads(tmp_path, users_cluster):
    started, gate = tmp_path / "started", tmp_path / "gate"
    users_cluster.scale(0)
    users_cluster.new_spec["options"]["nthreads"] = 4
    wait_until(lambda: not users_cluster.workers)
    users_cluster.scale(1)
    with pool_in(
        tmp_path, kind="attach", scheduler=users_cluster.scheduler_address, cores=2, workers=None
    ) as pool:
        for number in range(6):
            pool.submit(job(f"wait-{number}", jobs.wait_for, started, gate))
        wait_until(lambda: len(lines(started)) == 2)
        gate.touch()
        collect(pool, 6)
    assert len(set(lines(started))) == 2


@pytest.mark.timeout(120)
def test_a_wait_for_results_ends_when_a_signal_is_handled_past_its_end(tmp_path, users_cluster):
    handled = []
    arguments = threading.get_ident(), signal.SIGUSR1
    before = signal.signal(signal.SIGUSR1, lambda *_: handled.append(time.sleep(0.6)))
    try:
        with pool_in(tmp_path, workers=1) as own, Client(users_cluster) as client:
            for pool in (own, ClientPool(client)):
                sender = threading.Timer(0.1, signal.pthread_kill, arguments)
                sender.start()
                assert pool.collect(0.5) == []
                sender.join()
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert len(handled) == 2


def test_a_missing_scheduler_file_is_named(tmp_path):
    with (
        pytest.raises(InputError, match=r"cluster\.scheduler: no file .*absent\.json"),
        pool_in(tmp_path, kind="attach", scheduler=str(tmp_path / "absent.json")),
    ):
        pass


def test_a_client_pool_runs_closures_and_reports_their_exceptions(users_cluster):
    offset = 10
    with Client(users_cluster) as client:
        pool = ClientPool(client)
        pool.submit(job("add-0", lambda workdir, x: (workdir, x + offset), 1))
        pool.submit(job("divide-1", lambda workdir: 1 / 0))
        pool.submit(job("tuple-2", lambda workdir, x: x, (abs, -1)))
        ended = collect(pool, 3)
    assert ended["add-0"].value == (None, 11)
    assert (ended["divide-1"].outcome, ended["divide-1"].message) == ("raised", "division by zero")
    assert ended["tuple-2"].value == (abs, -1)
