import json
import os
import time
from importlib import import_module
from pathlib import Path

import pytest

import mace
from experiments import benchmark, ducrocq, faux, fikse, garrick, isolation, misztal, solvers
from experiments.__main__ import EXPERIMENTS, experiments
from experiments.measurements import Measurements, processor

RESULTS = Path(__file__).parents[2] / "data" / "results"


@pytest.fixture
def tiny(monkeypatch):
    """Far below the quick scale, and without a process for each row."""

    def here(task, *arguments, **limits):
        rows = []
        isolation._run(type("Pipe", (), {"send": rows.append}), task, arguments)
        return rows[-1]

    for module in (
        solvers,
        benchmark.measuring,
        benchmark.iterative,
        faux.measuring,
        faux.coefficients,
        misztal.routes,
    ):
        monkeypatch.setattr(module, "isolated", here)
    # MKL crashes in a process that holds the other peers' libraries.
    installed = solvers.is_installed
    monkeypatch.setattr(solvers, "is_installed", lambda peer: peer != "PARDISO" and installed(peer))
    monkeypatch.setattr(ducrocq.measuring, "QUICK_SCALE", 0.004)
    monkeypatch.setattr(faux.measuring, "QUICK_SCALE", 0.01)
    monkeypatch.setitem(garrick.measuring.SIZES, "quick", (600, 30, 40))
    monkeypatch.setitem(misztal.measuring.SIZES, "quick", (1500, 2500, 30))
    monkeypatch.setitem(misztal.routes.SIZES, "quick", (1500, 60, 80))
    for scales in (fikse.measuring.QUICK_SCALES, benchmark.measuring.QUICK_SHARE):
        monkeypatch.setitem(scales, "small", 0.01)
        monkeypatch.setitem(scales, "large", 0.01)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_an_experiment_writes_its_tables_and_figures_and_resumes(tiny, tmp_path, name):
    experiments(name, tmp_path, pedigree=[RESULTS.parent / "example" / "pedigree.csv"])
    assert {path.suffix for path in tmp_path.iterdir()} == {
        ".json",
        ".md",
        ".csv",
        ".tex",
        ".png",
        ".pdf",
    }
    assert "quick scale" in (tmp_path / f"{name}.md").read_text()
    record = json.loads((tmp_path / f"{name}.json").read_text())
    solved = [row for row in record["rows"].values() if isinstance(row, dict)]
    assert all("failed" not in row and row.get("residual", 0) < 1e-9 for row in solved)

    *kept, last = record["rows"]
    del record["rows"][last]
    (tmp_path / f"{name}.json").write_text(json.dumps(record))
    measured = []
    measurements = Measurements(tmp_path / f"{name}.json", "quick", 1, measured.append)
    import_module(f"experiments.{name}").measure(measurements, [])
    assert measured == [f"measuring {last}"]
    assert all(measurements.record["rows"][key] == record["rows"][key] for key in kept)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_results_pages_are_rendered_from_the_stored_measurements(name):
    record = json.loads((RESULTS / f"{name}.json").read_text())
    assert record["scale"] == "paper"
    page = import_module(f"experiments.{name}").render(record).markdown(name)
    assert page == (RESULTS / f"{name}.md").read_text()


def test_a_verdict_follows_the_measurements():
    record = json.loads((RESULTS / "fikse.json").read_text())
    rows = record["rows"]
    for saving, verdict in ((0.22, "reproduced"), (0.5, "partly"), (-0.1, "not reproduced")):
        rows["small klei+dam mmd"]["rank"] = round(rows["small klei mmd"]["rank"] * (1 - saving))
        assert f"dams cuts the rank | 21% | {saving:.0%} | {verdict} |" in fikse.render(
            record
        ).markdown("x")


def test_measurements_of_another_scale_or_machine_are_not_mixed_in(tmp_path):
    path = tmp_path / "x.json"
    Measurements(path, "quick", 1, print).row("a", int)
    with pytest.raises(mace.InputError, match="has the scale quick, not paper"):
        Measurements(path, "paper", 1, print)
    path.write_text(path.read_text().replace('"cores": ', '"cores": 9'))
    with pytest.raises(mace.InputError, match="another machine"):
        Measurements(path, "quick", 1, print).row("b", int)


def test_processors_of_one_name_are_told_apart():
    cpuinfo = "cpu family\t: 25\nmodel\t\t: {}\nmodel name\t: AMD EPYC\n"
    assert processor(cpuinfo.format(1)) == "AMD EPYC (family 25, model 1)"
    assert processor(cpuinfo.format(17)) == "AMD EPYC (family 25, model 17)"
    assert processor("model name\t: ARMv8\n") == "ARMv8"


def sleep(watch, seconds):
    with watch("sleeping"):
        time.sleep(seconds)
    return {"process": os.getpid()}


def die(watch):
    os._exit(3)


def test_a_measurement_runs_apart_and_its_failures_are_recorded():
    row = isolation.isolated(sleep, 0)
    assert row["process"] != os.getpid() and row["peak_memory"] > 1e6
    assert isolation.isolated(sleep, 600, limit=0.1)["limit"] == 0.1
    assert isolation.isolated(die) == {"failed": "died with status 3"}


def test_faux_example_equals_the_printed_tables():
    record = json.loads((RESULTS / "faux.json").read_text())
    record["rows"]["example"] = faux.measuring.solve_example()
    assert faux.render(record).markdown("x").count("which equals the paper's") == 3
    record["rows"]["example"]["t_inverse"][2][0] += 0.01
    assert "DIFFERS" in faux.render(record).markdown("x")
