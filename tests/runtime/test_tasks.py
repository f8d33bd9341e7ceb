"""Workers: the same results on any backend, and a prompt end on Ctrl-C."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import joblib
import pandas as pd
import psutil
import pytest

from misslogit import MissLogit, diagnostics, simulation
from misslogit.runtime.progress import Meter
from misslogit.runtime.tasks import (
    backend_shares_memory,
    backend_streams,
    map_blocks,
    run_tasks,
)
from tests.helpers import make_frame

LONG_FIT = """
import signal, sys, joblib, misslogit
from misslogit.simulation import Scenario
signal.signal(signal.SIGINT, signal.default_int_handler)
data = Scenario("gpmm_mcar").sample(3000, rng=0).data
with joblib.parallel_config(sys.argv[1]):
    misslogit.MissLogit.from_formula("y ~ .", data, n_imputations=2, n_iter=1).fit(n_jobs=2)
    print("started", flush=True)
    try:
        misslogit.MissLogit.from_formula("y ~ .", data, n_iter=10**5).fit(n_jobs=2)
    except KeyboardInterrupt:
        print("stopped", flush=True)
        sys.stdin.read()
"""


def everything(n_jobs):
    def half(x):  # a local function must reach the workers too
        return x / 2

    frame, formula = make_frame(), "y ~ half(a) + b + bs(c, df=4) + g"
    options = {"n_imputations": 3, "n_iter": 2, "imputer": {"a": "rf"}}
    results = MissLogit.from_formula(formula, frame, **options).fit(rng=0, n_jobs=n_jobs)
    methods, shared = ["MICE.2.Y.IMP", "em"], {"rng": 0, "n_jobs": n_jobs}
    scores = diagnostics.cross_validate(formula, frame, methods, n_splits=2, **shared).scores
    study = simulation.run_study("gpmm_mnar", [200], methods, replicates=2, test_size=100, **shared)
    assert not any([*scores["failure"], *study["failure"]])
    default = MissLogit.from_formula(formula, frame, n_iter=2).fit(**shared)
    validation = diagnostics.validate(default, 3, **shared).resamples
    tables = [results.summary_frame(), results.predict().to_frame(), scores, study]
    tables += [default.summary_frame(), validation]
    return [table.loc[:, ~table.columns.astype(str).str.endswith("seconds")] for table in tables]


@pytest.fixture(scope="module")
def client():
    import dask
    from distributed import Client, LocalCluster

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        warnings.catch_warnings(action="ignore"),  # the cluster's own, about sockets and ports
        dask.config.set({"distributed.scheduler.active-memory-manager.start": False}),
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_gives_the_serial_results_and_gets_the_data_once(client, tmp_path):
    with joblib.parallel_config("dask", client=client):
        distributed = everything(-1)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
        data, tasks = Counted(tmp_path), range(30)
        found = run_tasks(slowly, [(data, k) for k in tasks], n_jobs=-1, progress=False, label="")
    assert sum(executed.values()) >= 4
    for ours, serial in zip(distributed, everything(None), strict=True):
        pd.testing.assert_frame_equal(ours, serial, rtol=1e-12, atol=1e-13)
    assert found == [*tasks]
    arrivals = [file.read_text() for file in tmp_path.iterdir() if file.name != str(os.getpid())]
    # Dask may drop an idle copy and fetch it again, but a copy for each task would make thirty.
    assert len(arrivals) == 2
    assert sum(map(len, arrivals)) <= 4


class Counted:
    """It marks a file whenever it arrives in a process."""

    def __init__(self, folder):
        self.folder = folder

    def __setstate__(self, state):
        self.folder = state["folder"]
        with open(self.folder / str(os.getpid()), "a") as file:
            file.write("+")


def slowly(data, k):
    time.sleep(0.1)
    return k


def busy_seconds(process):
    processes = [process, *process.children(recursive=True)]
    return sum(sum(each.cpu_times()[:2]) for each in processes)


def is_idle(process):
    before = busy_seconds(process)
    time.sleep(0.5)
    return busy_seconds(process) - before < 0.02


def kill_all(pid):
    for each in [*psutil.Process(pid).children(recursive=True), psutil.Process(pid)]:
        each.kill()


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="sends SIGINT")
@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_ctrl_c_stops_the_workers(backend):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", LONG_FIT, backend], **pipes) as child:
        watchdog = threading.Timer(300, kill_all, [child.pid])  # so that a fault cannot hang
        watchdog.start()
        try:
            assert child.stdout.readline() == "started\n"
            time.sleep(0.5)
            process = psutil.Process(child.pid)
            descendants = process.children(recursive=True)
            child.send_signal(signal.SIGINT)
            assert child.stdout.readline() == "stopped\n"
            assert any(is_idle(process) for _ in range(40))
            child.stdin.close()
            assert child.wait(60) == 0
            left = psutil.wait_procs(descendants, 5)[1]
            assert all(each.status() == psutil.STATUS_ZOMBIE for each in left)
        finally:
            watchdog.cancel()
            child.kill()


def test_joblib_still_says_which_backends_stream_their_results():
    """If this fails, joblib has moved what ``backend_streams`` reads, and progress bars stall."""
    with joblib.parallel_config("threading"):
        assert backend_streams()
        assert backend_shares_memory()
    with joblib.parallel_config("multiprocessing"):
        assert not backend_streams()
        assert not backend_shares_memory()


@pytest.mark.parametrize("n_jobs", [None, 2, -1])
def test_blocks_come_back_in_order_even_when_nested(n_jobs):
    def powers(k):
        return map_blocks(lambda power: k**power, range(3), n_jobs)

    assert map_blocks(powers, range(9), n_jobs) == [[1, k, k * k] for k in range(9)]
    with pytest.raises(ZeroDivisionError):
        map_blocks(lambda k: 1 / k, range(9), n_jobs)


@pytest.mark.parametrize("imputer", ["compatible", "pmm"])
def test_the_bar_moves_evenly_within_a_single_chain(frame, monkeypatch, capsys, imputer):
    steps, move = {}, Meter.__call__

    def record(meter, position, share):
        steps.setdefault(meter._bar.desc if not meter._bar.disable else None, []).append(share)
        move(meter, position, share)

    monkeypatch.setattr(Meter, "__call__", record)
    model = MissLogit.from_formula("y ~ a + b", frame, imputer=imputer, n_imputations=1)
    with pytest.warns(match="one imputation|single imputation"):
        model.fit(rng=0, progress=True)
    steps.pop(None)
    assert "Imputations: 100%" in capsys.readouterr().err
    for *shares, _ in steps.values():
        assert sum(shares) == pytest.approx(1)
        assert max(shares) < 0.3
