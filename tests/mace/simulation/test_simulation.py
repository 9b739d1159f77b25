from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mace
from experiments.faux import published as faux
from experiments.faux.measuring import describe_herdbook
from experiments.fikse.measuring import count_table_1
from experiments.fikse.published import TABLE_1, TABLE_3
from experiments.systems import mace_system
from factor.relationship import extract
from factor.relationship.parents import generations
from mace.simulation.designs import DESIGNS
from mace.simulation.herdbook import simulate_herdbook
from mace.simulation.population import breed
from mace.simulation.type_traits import simulate_type_trait


@pytest.mark.parametrize("use", ["", " study"])
@pytest.mark.parametrize(("column", "design"), [(0, "small"), (1, "large")])
@pytest.mark.slow
def test_calibration_to_the_paper(column, design, use):
    counts = count_table_1((design + use, 1.0, 1))
    for name, published in TABLE_1.items():
        assert counts[name] == pytest.approx(published[column], rel=0.05), name
    assert (counts["bulls among only calves"] > 0.8) == bool(use)
    matrix = mace_system(design + use, 1.0, 1, "klei").matrix
    published = TABLE_3[design]["klei", "mmd"]
    assert matrix.shape[0] == pytest.approx(published.rank, rel=0.15)
    assert (matrix.nnz + matrix.shape[0]) / 2e6 == pytest.approx(published.upper, rel=0.15)


def test_giving_sons_to_single_dams_keeps_every_dams_calves_and_their_years():
    design = DESIGNS["fikse-small"].scaled(0.05)
    before, after = (
        breed(replace(design, sons_of_single_dams=share), np.random.default_rng(1))
        for share in (0, 1)
    )
    calvings = [sorted(zip(p.dam, p.year, p.country, strict=True)) for p in (before, after)]
    assert calvings[0] == calvings[1] and (before.dam != after.dam).any()


def test_a_seed_fixes_the_files(tmp_path):
    for folder, seed in (("a", 4), ("b", 4), ("c", 5)):
        mace.simulate("fikse-large", scale=0.01, seed=seed, out=tmp_path / folder)
    for name in ("pedigree", "proofs", "parameters", "true_merits"):
        a, b, c = ((tmp_path / folder / f"{name}.csv").read_bytes() for folder in "abc")
        assert a == b != c


@pytest.mark.parametrize("design", ["fikse-small", "fikse-large"])
def test_national_proofs_deregress_to_the_proofs_and_change_no_other_file(tmp_path, design):
    plain = mace.simulate(design, scale=0.01, out=tmp_path / "plain")
    data = mace.simulate(design, scale=0.01, national_proofs=True, out=tmp_path)
    assert plain.national_proofs is None and len(list(tmp_path.glob("*.csv"))) == 5
    for file in (tmp_path / "plain").glob("*.csv"):
        assert file.read_bytes() == (tmp_path / file.name).read_bytes()
    assert data.national_proofs.columns == ["animal", "country", "edc", "proof"]
    assert abs(data.national_proofs["proof"] - data.proofs["drp"]).max() > 1
    files = (tmp_path / f"{name}.csv" for name in ("pedigree", "national_proofs", "parameters"))
    assert_frame_equal(mace.solve(*files, deregress=True).deregressed, data.proofs, abs_tol=0.002)


def test_records_follow_the_model_that_is_solved():
    """Then the residuals have their stated variance, and the truth regresses on the proofs by 1."""
    data = mace.simulate("fikse-small", scale=0.2)
    truth = data.true_merits.unpivot(index="animal", variable_name="country")
    records = data.proofs.join(truth, on=["animal", "country"]).join(data.parameters, on="country")
    variance = pl.col("sire_sd") ** 2 * (4 / pl.col("h2") - 1) / pl.col("edc")
    squares = records.select((pl.col("drp") - pl.col("value")) ** 2 / variance)
    assert squares.mean().item() == pytest.approx(1, abs=0.05)
    proofs = mace.solve(data.pedigree, data.proofs, data.parameters).international
    assert np.polyfit(proofs["C1"], data.true_merits["C1"], 1)[0] == pytest.approx(1, abs=0.1)


def test_parents_are_older_and_of_the_right_sex():
    pedigree = mace.simulate("fikse-small", scale=0.05).pedigree
    for parent, sex in (("sire", "M"), ("dam", "F")):
        both = pedigree.join(pedigree, left_on=parent, right_on="animal", suffix="_parent")
        assert (both["sex_parent"] == sex).all()
        assert (both["birth_year"] > both["birth_year_parent"]).all()
        assert (
            pedigree.select(pl.col(parent).is_null() ^ pl.col(f"{parent}_group").is_null())
            .to_series()
            .all()
        )


@pytest.mark.parametrize("design", ["fikse-small", "fikse-large"])
@pytest.mark.filterwarnings("ignore::mace.InputWarning")
def test_the_least_scale_can_be_solved(design):
    data = mace.simulate(design, scale=0.001)
    assert mace.solve(data.pedigree, data.proofs, data.parameters).run["residual"] < 1e-12


@pytest.mark.parametrize("options", [{"scale": 0}, {"scale": float("nan")}, {"seed": -1}])
def test_bad_options(options):
    with pytest.raises(mace.InputError, match=next(iter(options))):
        mace.simulate("fikse-small", **options)


def test_the_herdbook_is_calibrated_to_faux_and_gengler():
    for name, figure in describe_herdbook(1.0, 1).items():
        tolerance = 0.2 if "generations" in name else 0.001
        assert figure == pytest.approx(faux.TABLE_3[name], rel=tolerance), name
    book = simulate_herdbook(1.0, 1)
    assert (
        book.male[book.sire[book.sire >= 0]].all() and not book.male[book.dam[book.dam >= 0]].any()
    )
    pool = np.random.default_rng(0).permutation(np.flatnonzero(book.born >= 2000))
    for selected, extracted in faux.TABLE_6.items():
        kept = extract(book.sire, book.dam, np.sort(pool[:selected])).kept
        assert len(kept) == pytest.approx(extracted, rel=0.2)


@pytest.mark.parametrize("depth", [4, 12])
def test_a_type_traits_pedigree_is_as_deep_as_asked(depth):
    lineage = simulate_type_trait(0.01, 1, depth).genetic.relationship.lineage
    assert depth - 1 <= generations(lineage.sire, lineage.dam).max() - 1 <= depth  # groups add one
