import json
import os
import re
import time
from importlib import import_module
from pathlib import Path
from statistics import median

import pytest

from experiments import (
    bases,
    benchmark,
    ducrocq,
    faux,
    fikse,
    folder,
    garrick,
    genomic,
    inference,
    isolation,
    measurements,
    misztal,
    orderings,
    peers,
    reml,
    solvers,
)
from experiments.__main__ import EXPERIMENTS, STUDIES, experiments
from experiments.index import index_page
from experiments.records import migrated, read_record
from experiments.report import UNTESTED
from experiments.timing import shortest

RESULTS = Path(__file__).parents[2] / "data" / "results"


def as_if_released(script, *_):
    """What an earlier release would report, with a second for every time."""
    if script == genomic.release.BLUP:
        return {"total": 1.0, "rounds": 1, "phases": {"reading": 1.0}}
    return {f"{name} | {n}": 1.0 for name in ("Za", "Z'v") for n in genomic.kernel.PRECISIONS}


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
        benchmark.general,
        benchmark.iterative,
        benchmark.lactations,
        benchmark.real,
        benchmark.reliabilities,
        benchmark.rounding,
        faux.measuring,
        faux.coefficients,
        misztal.routes,
        garrick.measuring,
        genomic.measuring,
        reml.fits,
        reml.dominance,
    ):
        monkeypatch.setattr(module, "isolated", here)
    # MKL crashes in a process that holds the other peers' libraries.
    monkeypatch.setattr(peers.Pardiso, "is_installed", lambda: False)
    monkeypatch.setitem(benchmark.real.REPEATING, "quick", 0)
    monkeypatch.setitem(benchmark.general.SHARE, "quick", 0.002)
    monkeypatch.setattr(benchmark.general, "ROUNDS", 1)
    monkeypatch.setattr(benchmark.large, "GROWTH", (0.5,))  # a smaller population is singular
    monkeypatch.setattr(benchmark.reliabilities, "shortest", lambda work, _: shortest(work, 0))
    monkeypatch.setattr(benchmark.routine, "BREEDS", {"HOL": (0.1, 3)})
    monkeypatch.setitem(benchmark.lactations.COWS, "quick", 500)
    monkeypatch.setitem(benchmark.reliabilities.NATIONAL, "quick", (1000,))
    monkeypatch.setattr(orderings.measuring, "QUICK_SHARE", 0.01)
    monkeypatch.setattr(orderings.measuring, "REPEATING", 0)
    for sizes in (reml.measuring.SMALL, reml.measuring.LARGE):
        monkeypatch.setitem(sizes, "quick", (0.01, 4))
    monkeypatch.setitem(reml.national.ANIMALS, "quick", 1000)
    monkeypatch.setitem(reml.dominance.ANIMALS, "quick", (500,))
    monkeypatch.setattr(measurements, "REPLICATES", 1)
    for module in (ducrocq.measuring, garrick.measuring, misztal.measuring, fikse.measuring):
        monkeypatch.setattr(module, "REPEATS", 1)
    for module in (garrick.measuring, misztal.measuring):
        monkeypatch.setattr(module, "PERTURBATIONS", 1)
    monkeypatch.setattr(fikse.measuring, "SHUFFLES", 1)
    monkeypatch.setattr(faux.published_algorithms, "PATTERN_REPEATS", 2)
    monkeypatch.setattr(ducrocq.measuring, "QUICK_SCALE", 0.004)
    monkeypatch.setitem(ducrocq.measuring.SMALLER, "quick", 0.002)
    monkeypatch.setattr(faux.measuring, "QUICK_SCALE", 0.01)
    for sizes in (garrick.measuring.SIZES, garrick.measuring.SMALLER, garrick.measuring.LARGEST):
        monkeypatch.setitem(sizes, "quick", (400, 30, 40))
    for sizes in (misztal.measuring.SIZES, misztal.measuring.SMALLER):
        monkeypatch.setitem(sizes, "quick", (1500, 2500, 30))
    monkeypatch.setitem(misztal.routes.SIZES, "quick", (1500, 60, 80))
    monkeypatch.setitem(
        genomic.measuring.SIZES,
        "quick",
        dict.fromkeys(genomic.measuring.SIZES["quick"], (800, 80, 100)),
    )
    for sizes in (genomic.measuring.PRODUCTS, genomic.measuring.FORMING):
        monkeypatch.setitem(sizes, "quick", (104, 200))
    monkeypatch.setitem(genomic.measuring.REPEATING, "quick", 0)
    for sizes in (bases.measuring.SCALE, bases.measuring.LARGE):
        monkeypatch.setitem(sizes, "quick", 0.03)
    monkeypatch.setattr(bases.measuring, "_TURNS", 1)
    for sizes, size in (
        (inference.measuring.TESTS, 3),
        (inference.measuring.SEEDS, 1),
        (inference.measuring.ANIMALS, 3000),
    ):
        monkeypatch.setitem(sizes, "quick", size)
    # The release would take minutes to compile.
    monkeypatch.setattr(genomic.measuring.release, "run_released", as_if_released)
    for scales in (fikse.measuring.QUICK_SCALES, benchmark.measuring.QUICK_SHARE):
        monkeypatch.setitem(scales, "small", 0.01)
        monkeypatch.setitem(scales, "large", 0.01)


@pytest.mark.parametrize("name", EXPERIMENTS)
@pytest.mark.slow
def test_an_experiment_writes_its_tables_and_figures_and_resumes_on_another_processor(
    tiny, tmp_path, monkeypatch, name
):
    pedigree = RESULTS.parent / "example" / "pedigree.csv"
    experiments(name, tmp_path, pedigree=[pedigree])
    figures = set() if name == "inference" else {".png", ".pdf"}
    endings = {path.suffix for path in tmp_path.iterdir()}
    assert endings == {".json", ".md", ".csv", ".tex"} | figures
    page = (tmp_path / f"{name}.md").read_text(encoding="utf-8")
    assert "quick scale" in page and "not measured" not in page
    assert not re.search(r"\b(inf|nan)\b", page)
    record = json.loads((tmp_path / f"{name}.json").read_text())
    solved = [row for row in record["rows"].values() if isinstance(row, dict)]
    assert all("failed" not in row and row.get("residual", 0) < 1e-9 for row in solved)

    *kept, last = record["rows"]
    del record["rows"][last]
    (tmp_path / f"{name}.json").write_text(json.dumps(record))
    monkeypatch.setattr(measurements, "processor", lambda cpuinfo: "Another")
    measured = []
    folder.measure(name, tmp_path, "quick", 1, [pedigree], [], measured.append)
    assert measured == [f"measuring {last}"]
    resumed = json.loads((tmp_path / f"{name}.json").read_text())
    assert all(resumed["rows"][key] == record["rows"][key] for key in kept)
    assert [resumed["setup_of"][key] for key in (*kept, last)] == [0] * len(kept) + [1]
    assert resumed["setups"][1]["hardware"]["processor"] == "Another"


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_results_pages_are_rendered_from_the_stored_measurements(name):
    record = json.loads((RESULTS / f"{name}.json").read_text())
    assert record["scale"] == "paper"
    page = import_module(f"experiments.{name}").render(record).markdown(name)
    assert page == (RESULTS / f"{name}.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("failing", [1, measurements.REPLICATES])
def test_ducrocqs_summary_counts_the_runs_that_did_not_converge(failing):
    record = read_record(RESULTS / "ducrocq.json")
    for number in measurements.replicates()[:failing]:
        record["rows"][f"smaller | {number}"]["rounds"]["GS-J 0.9"]["mean_error"] = None
    page = " ".join(ducrocq.render(record).markdown("ducrocq").split())
    assert f"In {failing} of 5 populations" in page and not re.search(r"\b(inf|nan)\b", page)


def test_the_index_is_rendered_from_them_and_every_miss_has_a_tested_cause():
    reports = {
        name: import_module(f"experiments.{name}").render(read_record(RESULTS / f"{name}.json"))
        for name in STUDIES
    }
    assert index_page(reports) == (RESULTS / "index.md").read_text(encoding="utf-8")
    for name, report in reports.items():
        page = " ".join(report.markdown(name).split())
        assert UNTESTED not in page and "not measured" not in page, name


@pytest.mark.parametrize("name", STUDIES)
def test_a_verdict_rests_on_the_rows_that_it_names(name):
    record, render = (
        read_record(RESULTS / f"{name}.json"),
        import_module(f"experiments.{name}").render,
    )
    for i, claim in enumerate(render(record).claims):
        judged, rows = claim.judged(), record["rows"]
        named = {key for key in rows if any(measurements.matches(key, k) for k in judged.keys)}
        only, without = (
            render(record | {"rows": {k: rows[k] for k in keys}}).claims[i].judged()
            for keys in (named, rows.keys() - named)
        )
        assert claim.where and only == judged and without != judged, claim.text


def table_lines(page):
    return {line for line in page.splitlines() if line.startswith("| ")}


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_a_page_without_some_rows_says_so_and_keeps_the_rest(name):
    record = migrated(read_record(RESULTS / f"{name}.json"))
    render, rows = import_module(f"experiments.{name}").render, list(record["rows"].items())
    whole, noticed, kept_lines = render(record).markdown(name), 0, []
    for i in range(len(rows)):
        one_less, stopped = (
            render(record | {"rows": dict(kept)}).markdown(name)
            for kept in (rows[:i] + rows[i + 1 :], rows[: i + 1])
        )
        assert not re.search(r"\b(inf|nan|None)\b(?! was given)", one_less + stopped), rows[i][0]
        assert stopped.startswith(whole.split("\n")[0]) and "## Method" in stopped
        noticed += one_less != whole
        kept_lines.append(len(table_lines(one_less) & table_lines(whole)))
    assert noticed > len(rows) / 2
    assert median(kept_lines) > len(table_lines(whole)) / 2
    assert "not measured" in render(record | {"rows": dict(rows[:1])}).markdown(name)


def test_a_verdict_follows_the_measurements():
    record = json.loads((RESULTS / "fikse.json").read_text())
    plain, tuned = (
        record["rows"][f"large klei+fikse-ms+fikse-dam {each}"] for each in ("metis", "metis-tuned")
    )
    for ratio, verdict in (
        (0.8, "reproduced"),
        (0.5, "exceeded"),
        (0.9, "partly"),
        (1.1, "not reproduced"),
    ):
        tuned["factor_nonzeros"] = ratio * plain["factor_nonzeros"]
        page = fikse.render(record).markdown("x")
        line = re.findall(".*tuning METIS shrinks the factor .*", page)[0]
        assert line.endswith(f"| {ratio:.2f} | {verdict} |")


def test_times_of_two_setups_give_no_ratio():
    record = migrated(read_record(RESULTS / "benchmark.json"))
    together = benchmark.render(record).markdown("x")
    record["setups"].append(record["setups"][0] | {"commit": "abc1234"})
    claim = re.search(r"solve alone of the fastest peer \((.*?)\)", " ".join(together.split()))
    record["setup_of"][f"solve | Large | {claim[1]}"] = len(record["setups"]) - 1
    apart = benchmark.render(record).markdown("x")
    assert "not measured together" not in together
    assert re.search(rf"\| Large \|.*\| {claim[1]} \| not measured together \|", apart)
    assert claim[0] not in " ".join(apart.split())


def sleep(watch, seconds):
    with watch("sleeping"):
        time.sleep(seconds)
    return {"process": os.getpid()}


def die(watch):
    os._exit(3)


@pytest.mark.slow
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
