"""Indexes, bases, comparisons with an earlier run, and conversions by Interbull's rule."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mace
from tests.mace.national_cases import random_calls
from tests.reference.genomic import h_matrix, vanraden
from tests.reference.international import in_order, random_case
from tests.reference.relationship import tabular

pytestmark = pytest.mark.filterwarnings("ignore::mace.InputWarning")
G0, R0, WEIGHTS = np.array([[4.0, -3], [-3, 9]]), np.array([[9.0, 2], [2, 16]]), np.array([1, 2.5])


def two_traits(genotyped=False, n=70):
    rng, case = np.random.default_rng(0), random_case(0, n, groups=0)
    related, y = tabular(case.sire, case.dam), rng.normal(9, 4, (n - 10, 2))
    y[::4, 1] = np.nan
    born = 2000 + pl.col("animal").str.slice(1).cast(int) // 20
    model = {
        "pedigree": case.frames()[0].with_columns(birth_year=born),
        "data": pl.DataFrame({"id": [f"a{i}" for i in range(10, n)], "x": y[:, 0], "y": y[:, 1]}),
        "traits": ["x", "y"],
        "residual": R0,
        "genetic": {"columns": ["id"], "covariance": G0},
        "index": {"profit": dict(zip("xy", WEIGHTS.tolist(), strict=True))},
    }
    j = None
    if genotyped:
        some, calls = np.arange(35, n), random_calls(rng, n - 35, 90)
        frame = pl.DataFrame(calls).insert_column(0, pl.Series("id", [f"a{i}" for i in some]))
        model["genomic"] = {"genotypes": frame, "j_covariate": True}
        a22 = related[np.ix_(some, some)]
        j = related[:, some] @ np.linalg.solve(a22, np.ones(len(some)))
        related = h_matrix(related, some, vanraden(calls, a22, 0.05, False))
    return model, related, y, j


@pytest.mark.parametrize("genotyped", [False, True])
def test_an_index_has_the_dense_value_error_and_reliability(genotyped):
    model, related, y, j = two_traits(genotyped)
    n, present = len(related), ~np.isnan(y.ravel())
    z = np.eye(2 * n)[20:][present]
    x = np.kron(np.ones((n, 1)) if j is None else np.column_stack([np.ones(n), j]), np.eye(2))
    design, p = np.hstack([z @ x, z]), x.shape[1]
    weight = np.linalg.inv(np.kron(np.eye(len(y)), R0)[np.ix_(present, present)])
    matrix = design.T @ weight @ design
    matrix[p:, p:] += np.linalg.inv(np.kron(related, G0))
    inverse, index = np.linalg.inv(matrix), np.kron(np.eye(n), WEIGHTS)
    whole = index @ np.hstack([x * (np.arange(p) > 1), np.eye(2 * n)])
    pev, value = np.diag(whole @ inverse @ whole.T), whole @ inverse @ design.T @ weight
    own = np.diag(index @ inverse[p:, p:] @ index.T) / (
        related.diagonal() * (WEIGHTS @ G0 @ WEIGHTS)
    )

    exact, sampled = (mace.blup(model, reliability=way) for way in ("exact", "sampled"))
    np.testing.assert_allclose(in_order(exact.breeding_values)[:, 2], value @ y.ravel()[present])
    np.testing.assert_allclose(in_order(exact.pev)[:, 2], pev)
    np.testing.assert_allclose(in_order(exact.reliability)[:, 2], (1 - own).clip(0), atol=1e-9)
    assert (abs(in_order(sampled.pev)[:, 2] - pev) < 5 * in_order(sampled.pev_se)[:, 2]).all()


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ({"x": 1.0}, r"a name and a section, like \[index.profit\]"),
        ({"profit": {"xx": 1}}, r"\[index.profit\]: 'xx' \(did you mean 'x'\?\) is no column"),
        ({"x": {"y": 1}}, "that name is not free"),
        ({"profit": {"x": 0}}, "needs finite weights"),
        ({"profit": {"x": "1"}}, "x must be a number"),
        ({"profit": {"x@150": 1}}, "'x@150'.*which is no column"),
    ],
)
def test_a_bad_index_is_explained(index, message):
    with pytest.raises(mace.InputError, match=message):
        mace.blup(two_traits()[0] | {"index": index})


def test_a_base_shifts_the_values_of_a_run_of_its_calves_and_of_nothing_else(tmp_path):
    model = two_traits(genotyped=True)[0]
    calves = model["genomic"]["genotypes"].head(9).with_columns(id="calf" + pl.col("id"))
    plain = mace.blup(model, out=tmp_path / "plain", reliability="exact")
    shifted = mace.blup(model, out=tmp_path / "base", reliability="exact", base="birth_year=2001")
    means = in_order(plain.breeding_values)[20:40].mean(axis=0)
    np.testing.assert_allclose(
        in_order(shifted.breeding_values), in_order(plain.breeding_values) - means
    )
    assert_frame_equal(shifted.reliability, plain.reliability)
    listed = mace.blup(model, base=[f"a{i}" for i in range(20, 40)]).breeding_values
    assert_frame_equal(listed, shifted.breeding_values)
    one, other = (
        mace.predict(tmp_path / name, calves).breeding_values for name in ("plain", "base")
    )
    np.testing.assert_allclose((one[:, 1:] - other[:, 1:]).to_numpy(), [means] * 9)
    rounds = [
        mace.blup(model, start=tmp_path / n).run["solver"]["rounds"] for n in ("plain", "base")
    ]
    assert rounds[1] <= rounds[0] + 1


@pytest.fixture(scope="module")
def bulls():
    return mace.simulate("fikse-small", scale=0.05)


def test_a_base_in_mace_takes_any_columns_of_the_pedigree(bulls):
    files = bulls.pedigree, bulls.proofs, bulls.parameters
    plain, based = (mace.solve(*files, base=b) for b in (None, "birth_year>=1995,sex=m,country=C1"))
    chosen = bulls.pedigree.filter(pl.col("birth_year") >= 1995, sex="M", country="C1")
    means = plain.international.join(chosen["animal"].to_frame(), "animal").mean()[:, 1:].to_numpy()
    np.testing.assert_allclose(
        based.international[:, 1:], plain.international[:, 1:].to_numpy() - means
    )
    assert based.run["base"]["animals"] == len(chosen)
    (_, _, intercept, slope, *_), was = based.conversions.row(0), plain.conversions["intercept"][0]
    assert intercept == pytest.approx(was + slope * means[0, 0] - means[0, 1])


@pytest.mark.parametrize(
    ("base", "message"),
    [
        ("birth_year=1700", "no animal in the pedigree frame has birth_year=1700"),
        ("sex=cow", "sex=M or sex=F"),
        ("sex=F", "gives no animal's sex"),
        ("herd=3", "has no column 'herd'"),
        ("birth_year=2001,F", "write --base as a column, a sign and a value"),
        (["a1", "nobody"], "'nobody' is not in the pedigree"),
    ],
)
def test_a_bad_base_is_explained(base, message):
    with pytest.raises(mace.InputError, match=message):
        mace.blup(two_traits()[0], base=base)


def test_a_report_sets_a_run_beside_an_earlier_one(tmp_path):
    model = two_traits()[0]
    earlier = mace.blup(model | {"data": model["data"].head(40)}, out=tmp_path / "old")
    now = mace.blup(model, start=tmp_path / "old", solver="pcg", report=True, out=tmp_path / "new")
    before, after = (each.breeding_values["profit"].to_numpy() for each in (earlier, now))
    change = after - before
    figures = np.corrcoef(before, after)[0, 1], np.polyfit(before, after, 1)[0], change.mean()
    assert now.comparison.row(2) == pytest.approx(("profit", 70, *figures, change.std()))
    page = (
        (tmp_path / "new" / "report.html")
        .read_text()
        .split("that moved most")[1]
        .split("profit")[1]
    )
    assert page.index(f">{now.breeding_values['animal'][int(change.argmax())]}<") < page.index(
        "Down"
    )
    with pytest.raises(mace.InputError, match="is an input of this run"):
        mace.blup(model, compare=tmp_path / "old", out=tmp_path / "old")
    renamed = model | {"data": model["data"].rename({"x": "z"}), "traits": ["z", "w"], "index": {}}
    with pytest.raises(mace.InputError, match="has none of the columns z, w"):
        mace.blup(renamed | {"data": renamed["data"].rename({"y": "w"})}, compare=tmp_path / "old")


def test_mace_compares_its_proven_bulls(bulls, tmp_path):
    mace.solve(bulls.pedigree, bulls.proofs[::2], bulls.parameters, out=tmp_path / "old")
    options = {"compare": tmp_path / "old", "report": True, "out": tmp_path / "new"}
    table = mace.solve(bulls.pedigree, bulls.proofs, bulls.parameters, **options).comparison
    assert {*table["animals"]} == {bulls.proofs["animal"].n_unique()}
    assert table["correlation"].is_between(0.6, 0.99).all() and len(table) == 7
    assert "The bulls that moved most" in (tmp_path / "new" / "report.html").read_text()


@pytest.mark.parametrize("reliability", [None, "sampled"])
def test_interbulls_conversions_take_recent_reliable_bulls_of_one_country(bulls, reliability):
    proofs = bulls.proofs.with_columns(herds=pl.col("edc") // 2)
    result = mace.solve(bulls.pedigree, proofs, bulls.parameters, reliability=reliability)
    own = proofs.filter(pl.len().over("animal") == 1, pl.col("herds") >= 20, country="C1")
    own = own.join(bulls.pedigree.filter(pl.col("birth_year") >= 1996), "animal")
    if reliability:
        own = own.join(result.reliability.filter(pl.col("C1") >= 0.75), "animal", how="semi")
    else:
        own = own.filter(pl.col("edc") >= 3 * (4 / bulls.parameters["h2"][0] - 1))
    own = own.join(result.international, "animal")
    slope, intercept = np.polyfit(own["C1"], own["C2"], 1)
    expected = "C1", "C2", intercept, slope, len(own), "proofs", 1996
    assert result.interbull_conversions.row(0) == pytest.approx(expected)
    none = mace.solve(bulls.pedigree, proofs, bulls.parameters, conversions_since=2050)
    assert none.interbull_conversions.row(0)[2::2] == (None, 0, 2050)
