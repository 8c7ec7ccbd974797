import contextlib
import json
import socket
import subprocess
import sys
from functools import partial

import pytest
from studies.study_bench import digests, journalled, navsim, navsim_json, wait_until

from protocols.errors import ProcessError
from sim.studies import cluster, sweep
from sim.studies.calls import gather
from sim.studies.grid import make_cases

distributed = pytest.importorskip("distributed")
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def dask(tmp_path):
    """A scheduler's address and process, and what starts a worker for it."""
    with contextlib.ExitStack() as stack:

        def start(role, *arguments):
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments, *LOOPBACK]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=tmp_path))
            stack.callback(process.kill)
            return process

        file = tmp_path / "scheduler.json"
        scheduler = start("scheduler", "--port", "0", "--scheduler-file", str(file))
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        options = ["--nthreads", "1", "--no-nanny", "--local-directory", str(tmp_path)]
        yield address, scheduler, partial(start, "worker", address, *options)


def test_a_cluster_that_loses_a_worker_midway_gives_the_local_results(tmp_path, dask):
    address, _, start_worker = dask
    workers, killed_at = [start_worker(), start_worker()], []
    cases = make_cases("cubesat", {"duration": "30min"}, {"orbit.altitude_km": [500, 600, 700]}, 6)
    with distributed.Client(address, set_as_default=False) as watcher:
        watcher.wait_for_workers(2)

        def kill_one(_, done, total):
            if done >= 3 and not killed_at and all(watcher.processing().values()):
                workers[0].kill()
                killed_at.append(journalled(tmp_path / "far"))

        with contextlib.closing(cluster.ClusterPool(address)) as pool:
            options = sweep.SweepOptions(runs=6, tune=0, on_progress=kill_one)
            far = sweep.sweep(cases, tmp_path / "far", pool, options)
        assert len(watcher.nthreads()) == 1
    arguments = ["sweep", "--duration=30min", "--vary=orbit.altitude_km=500,600,700", "--runs=6", "--tune=0"]
    near = navsim_json(*arguments, "--workers=1", "--out", tmp_path / "near")
    assert 3 <= killed_at[0] < 18
    assert [len(case["runs"]) for case in far["cases"]] == [6, 6, 6]
    assert digests(far) == digests(near)
    assert digests(navsim_json(*arguments, "--scheduler", address, "--out", tmp_path / "cli")) == digests(
        near
    )


def test_a_cluster_without_workers_or_scheduler_is_a_failure_and_not_a_hang(dask, monkeypatch):
    address, scheduler, _ = dask
    monkeypatch.setattr(cluster, "WITHOUT_WORKERS_S", 0.5)
    monkeypatch.setattr(cluster, "CONNECT_S", 3)
    with contextlib.closing(cluster.ClusterPool(address)) as pool:
        with pytest.raises(ProcessError, match="no workers"):
            gather(pool, [int])
        scheduler.kill()
        scheduler.wait()
        with pytest.raises(ProcessError, match="lost the scheduler"):
            gather(pool, [int])


def test_an_address_where_nothing_listens_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        status, _, err = navsim("sweep", f"--scheduler=127.0.0.1:{ours.getsockname()[1]}", "--out", tmp_path)
    assert status == 2
    assert "--scheduler" in err
