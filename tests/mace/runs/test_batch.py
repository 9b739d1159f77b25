"""Many jobs at once."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import mace
from experiments.benchmark import routine
from mace.files import interbull
from mace.files.jobs import read_jobs
from mace.files.tables import table
from mace.files.tables.text import read_lines
from mace.runs import batch
from mace.runs.batch import Task, within_budget
from mace.runs.pools import LocalPool
from tests.reference.international import gls, in_order, random_case

BREEDS, TRAITS = [f"B{k}" for k in range(3)], [f"t{k}" for k in range(6)]


def write_batch(folder, breeds, traits):
    for k, breed in enumerate(breeds):
        pedigree, proofs, parameters = random_case(k, n=30).frames()
        pedigree.write_csv(folder / f"{breed}.csv")
        parameters.write_csv(folder / f"{breed}-parameters.csv")
        for shift, trait in enumerate(traits):
            proofs.with_columns(pl.col("drp") + shift).write_csv(folder / f"{breed}-{trait}.csv")
    (folder / "run.toml").write_text(
        f'breeds = {breeds}\ntraits = {traits}\nout = "out"\npedigree = "{{breed}}.csv"\n'
        'proofs = "{breed}-{trait}.csv"\nparameters = "{breed}-parameters.csv"\n'
    )
    return folder / "run.toml"


@pytest.mark.slow
def test_jobs_locally_and_on_a_cluster_that_loses_a_worker(tmp_path):
    from distributed import LocalCluster

    run = write_batch(tmp_path, BREEDS, TRAITS)
    assert mace.batch(run, workers=2).jobs["status"].to_list() == ["solved"] * 18
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        victims = [cluster.workers[0].pid]

        def kill_midway(text):
            if text.startswith("solving") and text.endswith("50%") and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        result = mace.batch(
            run, out=tmp_path / "dask", scheduler=cluster.scheduler_address, progress=kill_midway
        )
    assert result.jobs["status"].to_list() == ["solved"] * 18 and not victims
    for k, breed in enumerate(BREEDS):
        expected = gls(random_case(k, n=30)).proofs
        for shift, trait in enumerate(TRAITS):
            for out in ("out", "dask"):
                proofs = in_order(
                    pl.read_csv(tmp_path / out / f"{breed}-{trait}" / "international.csv")
                )
                np.testing.assert_allclose(proofs, expected + shift, atol=1e-7)


@pytest.mark.slow
def test_a_failure_stops_no_other_job_and_a_second_call_redoes_what_is_due(tmp_path, run):
    file = write_batch(tmp_path, ["B0"], TRAITS[:5])
    good = (tmp_path / "B0-t0.csv").read_text()
    (tmp_path / "B0-t0.csv").write_text(good.replace("edc", "weight"))
    result = run(f"batch {file} --workers 1")
    assert result.exit_code == 1 and "error: B0-t0: " in result.stderr
    assert "4 solved, 0 up to date, 1 failed" in result.stdout

    (tmp_path / "B0-t0.csv").write_text(good)
    (tmp_path / "B0-t1.csv").write_text(good)
    (tmp_path / "out" / "B0-t2" / "effects.csv").write_text("cut short")
    (tmp_path / "B0-t3.csv").touch()
    assert (
        mace.batch(file, workers=1).jobs["status"].to_list() == ["solved"] * 3 + ["up to date"] * 2
    )
    jobs = mace.batch(file).jobs
    assert set(jobs["status"]) == {"up to date"} and jobs["equations"].count() == 5
    file.write_text(file.read_text() + "inbreeding = false\n")
    assert all(
        "needs about 0.35 GB" in each for each in mace.batch(file, memory=0.1).jobs["message"]
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"plain"', '"../up"', "cannot name a job's folder"),
        ('"plain"', '"With-Report"', "is taken"),
        ("report = true", 'report = "yes"', "[[job]] 2: report must be true or false"),
        ('"exact"', '"exakt"', "[[job]] 2: unknown reliability"),
        ("proofs.csv", "{trait}.csv", "needs a trait"),
        ("pedigree =", "pedigre =", "did you mean 'pedigree'"),
    ],
)
def test_a_bad_batch_is_explained_before_any_job(example, run, old, new, message):
    Path("batch.toml").write_text(Path("batch.toml").read_text().replace(old, new))
    result = run("batch batch.toml --out out")
    assert result.exit_code == 2 and message in result.stderr and not Path("out").exists()


def test_running_jobs_stay_within_the_budget():
    held, peaks, lock = [0], [], threading.Lock()

    def work(memory):
        with lock:
            held[0] += memory
            peaks.append(held[0])
        time.sleep(0.01)
        with lock:
            held[0] -= memory
        return {"status": "solved"}

    with ThreadPoolExecutor(4) as pool:
        pool.largest, pool.slots = 9, lambda: 4
        tasks = [
            Task(str(k), memory, (work, memory))
            for k, memory in enumerate([1, 9, 3, 6, 10, 2, 5, 5])
        ]
        outcomes = dict(within_budget(pool, tasks, 10))
    assert max(peaks) <= 10 and len(peaks) == 7 and outcomes["4"]["status"] == "failed"


def test_a_local_process_that_dies_takes_only_its_job():
    tasks = [Task("dies", 2, (os._exit, 1)), Task("lives", 1, (dict, {"status": "solved"}))]
    with closing(LocalPool(1)) as pool:
        outcomes = dict(within_budget(pool, tasks, 10))
    assert [outcome["status"] for outcome in outcomes.values()] == ["failed", "solved"]


@pytest.fixture
def scheduler():
    """With one worker, each in a process of its own. It cannot import our package."""
    from distributed import Client

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    commands = (
        ["scheduler", f"--port={port}"],
        ["worker", address, "--no-nanny"],
    )
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *command, *local], stderr=subprocess.DEVNULL
        )
        for command in commands
    ]
    try:
        with Client(address, timeout=60) as client:
            client.run_on_scheduler(exec, "import sys; sys.modules['mace'] = None", {})
            yield processes[0], address, client
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_scheduler_without_the_package_and_one_that_is_lost(tmp_path, scheduler, run):
    (process, address, client), file = scheduler, write_batch(tmp_path, ["B0"], TRAITS[:4])
    result = run(f"batch {file} --scheduler {address}")
    assert result.exit_code == 1 and "scheduler does not have the package" in result.stderr
    client.run_on_scheduler(exec, "import sys; del sys.modules['mace']", {})
    client.close()

    def kill_midway(text):
        if text.startswith("solving") and text.endswith("50%"):
            process.kill()

    mace.batch(file, scheduler=address, progress=kill_midway)
    jobs = pl.read_csv(tmp_path / "out" / "jobs.csv")
    assert sorted(jobs["status"]) == ["failed", "failed", "solved", "solved"]
    assert all("was lost" in each for each in jobs.filter(status="failed")["message"])


def write_routine(folder):
    """Two breeds and two traits in joined files. One bull is in no pedigree."""
    folder.mkdir(exist_ok=True)
    routine.write_inputs(file := folder / "batch.toml", 0.002, 2, 1)
    first = (folder / "file300").read_text().split("\n")[0]
    with (folder / "file300").open("a") as proofs:
        proofs.write(f"{first[:23]}ZZZZZZZZZZZZ{first[35:]}\n")
    return file


@pytest.mark.parametrize("groups", ["make_groups = 30", 'base = "birth_year>=1990"'])
def test_shared_files_give_each_job_what_it_would_have_alone(tmp_path, monkeypatch, groups):
    monkeypatch.setattr(routine, "BREEDS", {"HOL": (1, 4), "JER": (1, 3)})
    file, pools, read = write_routine(tmp_path), [], []
    file.write_text(file.read_text().replace("make_groups = 30", groups))
    monkeypatch.setattr(batch, "LocalPool", lambda _: pools.append(Here(1)) or pools[0])
    for module in (interbull, table):
        monkeypatch.setattr(module, "read_lines", lambda p: read.append(p.name) or read_lines(p))
    jobs = mace.batch(file, out=tmp_path / "out").jobs
    assert len(read) == len({*read}) == 4 + 4 and not [*(tmp_path / "out").glob(".*")]
    assert "are missing from the pedigree" in jobs["message"][0]
    for job in read_jobs(file).jobs:
        with warnings.catch_warnings(action="ignore"):
            mace.solve(**job.sources, **job.options, out=tmp_path / "alone")
        for path in (tmp_path / "alone").glob("*.csv"):
            assert path.read_text() == (tmp_path / "out" / job.name / path.name).read_text()
    assert {*mace.batch(file, out=tmp_path / "out").jobs["status"]} == {"up to date"}


class Here(ThreadPoolExecutor):
    memory = largest = 1e10

    def start(self):
        pass

    def slots(self):
        return 4

    def close(self):
        self.shutdown()


def test_a_job_that_needs_more_than_its_share_waits_and_a_bad_file_fails_its_jobs(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(routine, "BREEDS", {"HOL": (1, 4), "JER": (1, 3)})
    monkeypatch.setattr(batch, "LocalPool", lambda _: Here(1))
    monkeypatch.setattr(
        batch.one, "_solving_memory", lambda job, *_: 1e9 if "0" in job.name[-1] else 9e9
    )
    file = write_routine(tmp_path)
    file.write_text(file.read_text().replace("'t01'", "'t01', 'xyz'"))
    (tmp_path / "parameters" / "HOL-xyz.csv").write_text("country,sire_sd,C00\nC00,1,1")
    (tmp_path / "file200.JER").write_text("200 HOLC00M000000000001 x")
    jobs = mace.batch(file, out=tmp_path / "out", memory=10).jobs
    assert jobs["status"].to_list() == ["solved"] * 2 + ["failed"] * 4
    assert jobs["predicted_gb"][:2].to_list() == [1.35, 9.35]
    assert "has no trait 'xyz': choose from t00, t01" in jobs["message"][2]
    assert all("file200.JER, line 1" in message for message in jobs["message"][3:])
