"""Heritabilities of the recorded animals, and of a sire model."""

import numpy as np
import polars as pl
import pytest

import mace
from mace.relationships import single_step as relationships
from tests.mace.national_cases import in_form, single_step


def ratio(fit, name):
    return fit.ratios.filter(ratio=name).row(0, named=True)


def inbred_lines(coded):
    """Simulated, with a heritability of 0.5."""
    rng = np.random.default_rng(0)
    alleles = rng.binomial(1, rng.uniform(0.3, 0.9, 60), (250, 60))
    merit = alleles @ rng.normal(size=60)
    y, ids = (
        merit / merit.std() + rng.normal(size=250),
        pl.Series("id", map("L{}".format, range(250))),
    )
    return {
        "data": pl.DataFrame({"id": ids, "y": y}),
        "traits": ["y"],
        "genetic": {"columns": ["id"]},
        "genomic": {"genotypes": pl.DataFrame(coded * alleles).insert_column(0, ids), "blend": 0},
    }


def test_inbred_lines_get_one_heritability_under_both_codings():
    rows = []
    for coded, diagonal in ((1, r"0\.5\d"), (2, r"2\.00")):
        with pytest.warns(mace.InputWarning, match=f"G has a mean diagonal of {diagonal}"):
            fit = mace.reml(inbred_lines(coded))
        rows.append(ratio(fit, "population heritability"))
        assert abs(ratio(fit, "heritability")["estimate"] - rows[-1]["estimate"]) > 0.1
    for column in ("estimate", "standard_error"):
        assert rows[0][column] == pytest.approx(rows[1][column], rel=1e-3)
    assert abs(rows[0]["estimate"] - 0.5) < 2 * rows[0]["standard_error"] < 0.15


@pytest.mark.filterwarnings("ignore:.*SNPs are dropped")
@pytest.mark.parametrize(("most_dense", "tolerance"), [(np.inf, 1e-9), (0, 0.02)])
def test_single_step_takes_h_among_each_traits_records(most_dense, tolerance, monkeypatch):
    monkeypatch.setattr(relationships, "_MOST_DENSE", most_dense)
    model, twin, _ = single_step(1, traits=2)
    model = in_form(model, "h-inverse") | {"genetic": model["genetic"] | {"structure": "held"}}
    fit = mace.reml(model | {"residual_structure": "held"})
    for k, rows in enumerate(~np.isnan(twin["y"].T)):
        h = twin["a"][np.ix_(*[twin["animals"][0][rows]] * 2)]
        genetic = twin["genetic"][k, k] * (np.diag(h).mean() - h.mean())
        found = fit.ratios.filter(ratio="population heritability", trait=f"t{k}")["estimate"].item()
        assert found == pytest.approx(genetic / (genetic + twin["residual"][k, k]), rel=tolerance)


def test_selfed_lines_in_a_pedigree_and_no_row_for_an_outbred_one(example):
    line, generation = np.divmod(np.arange(30 * 5), 5)
    ids = [f"l{i}g{g}" for i, g in zip(line, generation, strict=True)]
    parent = [f"l{i}g{g - 1}" if g else "0" for i, g in zip(line, generation, strict=True)]
    model = {
        "pedigree": pl.DataFrame({"animal": ids, "sire": parent, "dam": parent}),
        "data": pl.DataFrame({"id": ids[4::5], "y": np.random.default_rng(0).normal(size=30)}),
        "traits": ["y"],
        "residual": [[1.0]],
        "genetic": {"columns": ["id"], "covariance": [[1.0]], "structure": "held"},
    }
    with pytest.warns(mace.InputWarning, match=r"A has a mean diagonal of 1\.94"):
        fit = mace.reml(model | {"residual_structure": "held"}, selfing=True)
    genetic = (2 - 0.5**4) * (1 - 1 / 30)
    found = ratio(fit, "population heritability")["estimate"]
    assert found == pytest.approx(genetic / (genetic + 1))
    assert "note" not in mace.reml("lambs.toml").ratios.columns


def test_a_sire_models_table_says_that_it_has_a_quarter(example, run):
    lambs = pl.read_csv("lambs.csv", infer_schema=False)
    lambs.filter(pl.col("sire") != "0").write_csv("sired.csv")
    text = 'pedigree = "lambs.csv"\ndata = "sired.csv"\ntraits = ["birth"]\n'
    (example / "sires.toml").write_text(text + 'genetic = { columns = ["sire"] }\n')
    assert "a quarter" in run("reml sires.toml --out out --report").output
    ratios = pl.read_csv("out/ratios.csv")
    usual, whole = (ratios.filter(ratio=each) for each in ("heritability", "4 x heritability"))
    assert "a quarter" in usual["note"].item()
    for column in ("estimate", "standard_error"):
        assert whole[column].item() == pytest.approx(4 * usual[column].item())
    assert "4 x heritability" in (example / "out" / "report.html").read_text()
