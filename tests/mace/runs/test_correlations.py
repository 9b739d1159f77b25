"""`mace correlations`, from its files to those that `mace solve` reads."""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mace
from mace.files.jobs import read_jobs
from mace.files.output import checksums
from mace.inputs.international import read_inputs
from mace.options.international import ModelOptions
from mace.options.reading import DataReading
from mace.phases import Phases
from mace.runs import job
from mace.runs.sharing import Prepared
from tests.mace.example import FILES
from tests.reference.international import random_case
from tests.reference.relationship import tabular

COMMAND = "correlations --pedigree {} --proofs {} --parameters {} --out out".format(*FILES)
COUNTRIES = ["K0", "K1", "K2"]
PLAIN = "country,sire_sd,h2,K0,K1,K2"

pytestmark = pytest.mark.filterwarnings("ignore::mace.InputWarning")


@cache
def frames():
    """Proofs that are drawn from the model, and whose optimum is off the boundary."""
    case, rng = random_case(1, n=150, groups=0), np.random.default_rng(0)
    case.animal, case.country = np.nonzero(rng.random((150, 3)) < 0.7)
    case.correlations, case.residual = 0.5 + 0.5 * np.eye(3), 15 * case.sd**2
    case.edc = rng.uniform(3, 100, len(case.animal))
    roots = map(np.linalg.cholesky, (tabular(case.sire, case.dam), case.correlations))
    merits = next(roots) @ rng.normal(size=(150, 3)) @ next(roots).T
    noise = rng.normal(size=len(case.edc)) * np.sqrt(15 / case.edc)
    case.drp = (merits[case.animal, case.country] + noise) * case.sd[case.country]
    pedigree, proofs, parameters = case.frames()
    return (
        pedigree,
        proofs,
        parameters.select("country", "sire_sd", pl.lit(0.25).alias("h2"), "^K.$"),
    )


@cache
def plain(residual="tied"):
    return mace.correlations(*frames(), residual=residual)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for frame, name in zip(frames(), FILES, strict=True):
        frame.write_csv(name)


def start_from(text):
    Path("parameters.csv").write_text(text.replace(" / ", "\n") + "\n")


def assert_solve_reads_the_estimates(run, trait_info=None, columns=None):
    sources = dict(zip(("pedigree", "proofs"), FILES, strict=False))
    sources |= {"parameters": "out/parameters.csv", "trait_info": trait_info}
    inputs = read_inputs(sources, ModelOptions(), DataReading(columns), Phases(None))
    genetic, residual = map(np.array, run["rounds"][-1]["matrices"][:2])
    records = inputs.model.records
    np.testing.assert_allclose(inputs.model.genetic_covariance, genetic, rtol=1e-12)
    expected = residual.diagonal()[records.country]
    np.testing.assert_allclose(records.variance * inputs.edc, expected, rtol=1e-7)


def test_the_command_writes_what_solve_runs(run):
    result = run(f"{COMMAND} --report")
    assert result.exit_code == 0 and "round 1 " in result.stderr and "warning" not in result.stderr
    record = json.loads(Path("out/run.json").read_text())
    assert f"log-likelihood is {record['log_likelihood']:.3f}" in result.stdout
    assert record["aic"] == pytest.approx(2 * 6 - 2 * record["log_likelihood"])
    assert sorted(path.name for path in Path("out").iterdir()) == sorted(
        [*record["files"], "run.json"]
    )
    assert_solve_reads_the_estimates(record)
    estimates, errors = pl.read_csv("out/parameters.csv"), pl.read_csv("out/standard_errors.csv")
    assert estimates.columns == errors.columns == PLAIN.split(",")
    assert estimates["h2"].to_list() == [0.25] * 3 and errors["h2"].count() == 0
    value, error, truth = (
        table.drop("country", "h2").to_numpy() for table in (estimates, errors, frames()[2])
    )
    assert (abs(value - truth) <= 3 * error).all() and (error < 0.5 * truth).all()
    assert Path("out/report.html").read_text().count("<img") == 6
    solve = "solve --pedigree pedigree.csv --proofs proofs.csv --parameters out/parameters.csv"
    assert run(f"{solve} --out solved").exit_code == 0


@pytest.mark.parametrize(
    ("text", "columns", "header"),
    [
        ("country,h2 / K0,.25 / K1,.25 / K2,.25", None, PLAIN),
        ("K0,1,.25 / K1,1,.25 / K2,1,.25", None, PLAIN),
        ("country,sire_sd,h2,K0,K1 / K0,1,.25,1 / K1,NA,.25,.9,1 / K2,,.25", None, PLAIN),
        (f"{PLAIN} / K0,1,.25,1,.9,-.9 / K1,1,.25,,1,.9 / K2,1,.25,,,1", None, PLAIN),
        (
            "note;Erb;K2;Land / a;0,25;;K0 / b;0,25;;K1 / c;0,25;;K2",
            "h2=Erb,parameters.country=Land",
            "Erb,K2,Land,sire_sd,K0,K1",
        ),
        (
            "x,.25,K0 / y,.25,K1 / z,.25,K2",
            "parameters.country=3,h2=2",
            "unused_1,h2,country,sire_sd,K0,K1,K2",
        ),
        (
            "country,sire_sd,residual_variance / K0,1,15 / K1,2,60 / K2,1,15",
            None,
            PLAIN.replace("h2", "residual_variance"),
        ),
    ],
)
def test_any_start_leads_to_the_same_estimates_in_its_own_layout(text, columns, header):
    start_from(text)
    result = mace.correlations(*FILES, out="out", columns=columns)
    assert result.parameters.columns == header.split(",")
    shared = ["sire_sd", *COUNTRIES]
    assert_frame_equal(result.parameters[shared], plain().parameters[shared], rel_tol=1e-3)
    assert_solve_reads_the_estimates(result.run, columns=columns)


def test_countries_that_are_numbers_in_a_file_without_a_header():
    frames()[1].with_columns(pl.col("country").str.replace("K", "52")).write_csv("proofs.csv")
    start_from("520,1,.25 / 521,1,.25 / 522,1,.25")
    columns = "parameters.country=1,sire_sd=2,h2=3"
    result = mace.correlations(*FILES, out="out", columns=columns)
    assert_solve_reads_the_estimates(result.run, columns=columns)


@pytest.mark.parametrize("residual", ["tied", "free"])
def test_merit_codes_change_the_proofs_and_not_the_estimates(residual):
    factor = pl.col("country").replace_strict({"K0": 1, "K1": -2, "K2": -1})
    frames()[1].with_columns(pl.col("drp") * factor).write_csv("proofs.csv")
    start_from("country / K0 / K1 / K2")
    info = pl.DataFrame({"country": COUNTRIES, "h2": 0.25, "merit": ["T+", "B-", "T-"]})
    result = mace.correlations(*FILES, out="out", trait_info=info, residual=residual)
    shared = ["sire_sd", *["h2"] * (residual == "free"), *COUNTRIES]
    for name in ("parameters", "standard_errors"):
        ours, expected = (getattr(each, name)[shared] for each in (result, plain(residual)))
        assert_frame_equal(ours, expected, rel_tol=1e-3)
    assert_solve_reads_the_estimates(result.run, trait_info=info)


def test_a_free_heritability_above_one_is_pointed_out_and_still_read():
    frames()[1].with_columns(pl.col("edc") / 20).write_csv("proofs.csv")
    with pytest.warns(mace.InputWarning, match="heritability is above 1 in K"):
        result = mace.correlations(*FILES, out="out", residual="free")
    assert_solve_reads_the_estimates(result.run)
    with pytest.raises(mace.InputError, match="is above 1"):
        mace.solve(*FILES[:2], result.parameters.drop("residual_source"))


@pytest.mark.parametrize("residual", ["tied", "free"])
def test_a_country_without_proofs_keeps_its_start(residual):
    pedigree, proofs, parameters = frames()
    with pytest.warns(mace.InputWarning, match="no record informs the variances .* of K2"):
        result = mace.correlations(
            pedigree, proofs.filter(pl.col("country") != "K2"), parameters, residual=residual
        )
    assert result.parameters.row(2)[1:] == pytest.approx(parameters.row(2)[1:])
    assert result.standard_errors.row(2) == ("K2", None, None, None, None, 0)
    assert result.marks["K0"].to_list() == ["held", "estimated", "uninformed"]


def test_a_pair_that_nothing_connects_is_named():
    pedigree, proofs, parameters = frames()
    apart = pl.when(country="K2").then("x" + pl.col("animal")).otherwise("animal")
    with pytest.warns(mace.InputWarning, match="informs the correlation of K0 with K2, K1 with K2"):
        result = mace.correlations(pedigree, proofs.with_columns(animal=apart), parameters)
    assert result.parameters["K2"][0] == pytest.approx(parameters["K2"][0])


def test_the_boundary_is_marked_and_needs_no_bending():
    pedigree, proofs, parameters = frames()
    twin = proofs.filter(country="K0").with_columns(country=pl.lit("K1"))
    proofs = pl.concat([proofs.filter(pl.col("country") != "K1"), twin])
    with pytest.warns(mace.InputWarning, match="on the boundary.*among K0, K1.* singular"):
        result = mace.correlations(pedigree, proofs, parameters)
    assert result.marks["K0"][1] == "boundary" and result.parameters["K0"][1] > 0.99
    assert not mace.solve(pedigree, proofs, result.parameters, bend=True).run["bending"]["between"]


def test_confounded_variances_are_named():
    """Unrelated bulls of one EDC show only the sum of a country's two variances."""
    pedigree, proofs, parameters = frames()
    unrelated = pedigree.select("animal", sire=pl.lit("0"), dam=pl.lit("0"))
    proofs = proofs.with_columns(edc=20.0)
    with pytest.warns(mace.InputWarning, match="cannot tell apart .*residual variance of K0"):
        result = mace.correlations(unrelated, proofs, parameters, residual="free")
    assert set(result.marks["sire_sd"]) == {"confounded"}
    assert result.standard_errors["sire_sd"].count() == 0


def test_sampled_gives_the_shares_of_its_errors_and_no_likelihood():
    result = mace.correlations(*FILES, out="out", method="sampled", factors=1)
    shares = pl.read_csv("out/sampling_shares.csv")["sire_sd"]
    assert shares.count() == 3 and shares.is_between(1e-3, 0.1).all()
    assert json.loads(Path("out/run.json").read_text())["log_likelihood"] is None
    distance = result.parameters["sire_sd"] - plain().parameters["sire_sd"]
    assert (distance.abs() < result.standard_errors["sire_sd"]).all()
    assert plain().sampling_shares is None


def test_a_run_that_has_not_converged_leaves_only_a_start_and_resumes(run):
    start_from("country,h2 / K0,.25 / K1,.25 / K2,.25")
    whole = mace.correlations(*FILES, out="out")
    result = run(f"{COMMAND} --max-rounds 1")
    assert result.exit_code == 1 and "only as a start" in result.stderr
    left = {path.name for path in Path("out").iterdir()}
    assert left == {"start.csv", "run.json", "reml-rounds.json", "earlier-1"}
    assert "earlier-1" in result.stderr
    assert_frame_equal(pl.read_csv("out/earlier-1/parameters.csv"), whole.parameters)
    assert mace.correlations(*FILES[:2], "out/start.csv").run["start"]["correlations"] == 3

    assert "resumed after round 1" in run(COMMAND).stdout
    assert not {"start.csv", "reml-rounds.json"} & {path.name for path in Path("out").iterdir()}
    assert_frame_equal(
        pl.read_csv("out/parameters.csv")[COUNTRIES], whole.parameters[COUNTRIES], rel_tol=1e-3
    )


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (None, "--factors 3", "less than the number of countries, and parameters.csv has 3"),
        (None, "--factors 0", "1 or more, not 0"),
        (None, "--residual fre", "did you mean 'free'"),
        (None, "--out .", "parameters.csv is an input"),
        ("country / K0 / K1 / K2", "", "needs one of the columns h2"),
        ("country,h2 / K0,.25 / K1, / K2,.25", "", "line 3: h2 '' is not a number"),
        ("country,sire_sd,h2 / K0,-1,.25", "", "line 2: sire_sd '-1' must be positive"),
        ("country,h2,K0 / K0,.2,1 / K1,.2,85", "", "K0 with K1 is 85.0: it must lie between"),
        ("country,residual_variance / K0,9", "", "line 2: country 'K0' has a residual_variance"),
        ("country,h2 / K0,.2 / K1,.2 / K2,.2 / K3,.2", "", "line 5: country 'K3' has no sire_sd"),
    ],
)
def test_bad_input_is_explained(run, text, flags, message):
    if text:
        start_from(text)
    result = run(f"{COMMAND} {flags}")
    assert result.exit_code == 2 and message in result.stderr and not Path("out").exists()


def test_a_misspelt_column_is_not_dropped_in_silence():
    start_from("country,stdev,h2 / K0,1,.25 / K1,1,.25 / K2,1,.25")
    with pytest.warns(mace.InputWarning, match="no column for sire_sd.*does not read stdev"):
        mace.correlations(*FILES)


@pytest.mark.parametrize("text", ["K0,,.2,1,.5 / K1,1,.2,.5,1", "K0,1,.2,1 / K1,1,.2,,1"])
def test_solve_still_needs_every_cell(text):
    start_from(f"country,sire_sd,h2,K0,K1 / {text}")
    with pytest.raises(mace.InputError, match=r"line 2: .*(not a number|`mace correlations`)"):
        mace.solve(*FILES)


BATCH = dict(zip(("pedigree", "proofs", "parameters"), FILES, strict=True)) | {"out": "out"}
JOBS = [{"name": "proofs"}, {"name": "r", "command": "correlations", "max_rounds": 2}]


def test_a_batch_goes_on_with_a_job_until_it_has_converged():
    batch = BATCH | {"job": JOBS, "reliability": "exact"}
    assert mace.batch(batch, workers=1).jobs["status"].to_list() == ["solved", "failed"]
    due, folder, calls = read_jobs(batch).jobs[1], Path("out/r"), 0
    known = checksums(due.sources)
    while not job.is_up_to_date(due, folder, known) and calls < 9:  # as further batches would
        outcome, calls = job.attempt(due, folder, Prepared(known), 1e12), calls + 1
    assert outcome["status"] == "solved"
    assert set(mace.batch(batch).jobs["status"]) == {"up to date"}
    estimates = pl.read_csv("out/r/parameters.csv")
    assert_frame_equal(estimates, plain().parameters, rel_tol=1e-3)
    hasty = read_jobs(batch | {"job": [JOBS[0], JOBS[1] | {"max_rounds": 1}]}).jobs[1]
    assert (
        f"kept in {folder / 'earlier-1'}"
        in job.attempt(hasty, folder, Prepared(known), 1e12)["message"]
    )
    assert_frame_equal(pl.read_csv("out/r/earlier-1/parameters.csv"), estimates)


@pytest.mark.slow
def test_a_job_on_a_cluster():
    from distributed import LocalCluster

    batch = BATCH | {"command": "correlations", "residual": "free", "job": [{"name": "r"}]}
    with LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        mace.batch(batch, scheduler=cluster.scheduler_address)
    estimates = pl.read_csv("out/r/parameters.csv")
    assert_frame_equal(estimates, plain("free").parameters, rel_tol=1e-3)


@pytest.mark.parametrize(
    ("top", "own", "message"),
    [
        ({}, {"command": "corelations"}, "[[job]] 1: unknown command 'corelations' (did you"),
        ({}, {"factors": 2}, "[[job]] 1: the key 'factors' belongs to `mace correlations`"),
        ({"solver": "pcg"}, {"command": "correlations"}, "batch: the key 'solver' belongs to"),
        ({"command": "correlations"}, {"factors": 0}, "[[job]] 1: --factors must be"),
    ],
)
def test_a_key_of_the_other_command_is_explained(top, own, message):
    with pytest.raises(mace.InputError, match=re.escape(message)):
        mace.batch(BATCH | top | {"job": [{"name": "r"} | own]})


def test_free_residuals_are_estimated_on_proofs_deregressed_as_given():
    pedigree, proofs, parameters = frames()
    national = proofs.rename({"drp": "proof"})
    with pytest.warns(mace.InputWarning, match="deregressed under the given parameters"):
        ours = mace.correlations(pedigree, national, parameters, deregress=True, residual="free")
    records = mace.solve(pedigree, national, parameters, deregress=True).deregressed
    expected = mace.correlations(pedigree, records, parameters, residual="free")
    assert ours.run["log_likelihood"] == pytest.approx(expected.run["log_likelihood"], abs=1e-6)


def test_pcg_solves_with_estimates_on_the_boundary():
    data = mace.simulate("fikse-small", scale=0.01)
    found = mace.correlations(data.pedigree, data.proofs, data.parameters)
    assert "boundary" in found.marks["C1"]
    direct, iterated = (
        mace.solve(data.pedigree, data.proofs, found.parameters, solver=solver).international
        for solver in ("direct", "pcg")
    )
    assert_frame_equal(direct, iterated, abs_tol=1e-4)


def test_a_country_without_proofs_stays_near_a_start_that_has_become_impossible():
    pedigree, proofs, parameters = frames()
    start = parameters.with_columns(K0=np.array([1, -0.5, 0.5]), K1=np.array([-0.5, 1, -0.9]))
    start = start.with_columns(K2=np.array([0.5, -0.9, 1]))
    found = mace.correlations(pedigree, proofs.filter(pl.col("country") != "K2"), start).parameters
    assert found["sire_sd"][2] == pytest.approx(start["sire_sd"][2])
    assert found["K0"][1] > 0.2 and found["K2"][1] == pytest.approx(-0.9, abs=0.05)
