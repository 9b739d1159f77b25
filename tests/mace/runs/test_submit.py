"""Files 200, 300 and 301, column by column."""

import polars as pl
import pytest

import mace

pytestmark = pytest.mark.filterwarnings("ignore::mace.InputWarning")


def national(folder, bull="B7", unit=1.0, **options):
    cows = [f"C{k}" for k in range(12)]
    pedigree = {"animal": [*cows, bull], "sire": [bull, "B8"] * 6 + ["HOLUSAM000000000042"]}
    pedigree |= {"dam": [None] * 12 + ["D1"], "birth_year": [2020] * 12 + [2015]}
    data = {
        "id": cows,
        "herd": [1] * 6 + [2] * 6,
        "milk": [unit * (k % 2 + k / 9) for k in range(12)],
    }
    model = {
        "pedigree": pl.DataFrame(pedigree),
        "data": pl.DataFrame(data),
        "traits": ["milk"],
        "residual": [[3 * unit**2]],
        "genetic": {"columns": ["id"], "covariance": [[unit**2]]},
    }
    return mace.blup(
        model, **{"daughters": True, "reliability": "exact"} | options, out=folder / "run"
    )


def submit(folder, **options):
    options = {"country": "CAN", "breed": "HOL", "traits": "milk=mil"} | options
    mace.submit(folder / "run", out=folder / "sent", **options)
    return [(folder / "sent" / f"file{n}").read_text().splitlines() for n in (200, 300, 301)]


def test_every_field_is_in_its_published_columns(tmp_path):
    result = national(tmp_path)
    details = {"animal": ["B7", "D1"], "status": ["10", None], "type_of_proof": ["11", None]}
    details |= {"official": ["Y", None], "name": ["Elm", None], "birth_date": ["2015-03-09", None]}
    details["international_id"] = [None, "HOLNLDF000000000005"]
    flags = {"date": "2026-04-07", "base_code": "H25CB20", "lower_is_better": "mil"}
    with pytest.warns(mace.InputWarning, match="2 animals have no international id"):
        file200, file300, file301 = submit(tmp_path, bulls=pl.DataFrame(details), **flags)
    bull = "HOLCANM0000000000B7"
    parents = "HOLUSAM000000000042 HOLNLDF000000000005"
    assert f"200 {bull} {parents} 20150309 10 {'':8} {'Elm':30} {bull} CAN" in file200
    assert file200[0][24:63] == f"{'U' * 19} {'U' * 19}" and len(file200) == 4
    proof, reliability = (
        t.filter(animal="B7")["milk"][0] for t in (result.breeding_values, result.reliability)
    )
    edc = round(result.daughters.filter(animal="B7")["edc"][0])
    figures = f"{6:8}{2:8}{edc:8} {100 * reliability:7.4f}{proof:10.7f}"
    assert f"300 HOL CAN mil {bull} 11 Y 10{figures}" in file300
    assert file301 == ["301 HOL CAN mil 20260407 0.250000 H25CB20 B- Y"]


@pytest.mark.parametrize(
    ("run", "options", "message"),
    [
        ({"bull": "B123456789012"}, {}, "the id 'B123456789012' is no international id"),
        ({"bull": "Elm-3"}, {}, "the id 'Elm-3' is no international id"),
        ({"bull": "0B8"}, {}, "would have the id 'HOLCANM0000000000B8'"),
        ({"bull": "HOLCANF000000000001"}, {}, "is of the other sex than that sire"),
        ({"unit": 1e11}, {}, "the proof '.*' of B7 does not fit file 300.*larger unit"),
        ({"unit": 1e45}, {}, "the proof '.*' of B7 does not fit file 300"),
        ({}, {"traits": None}, "the trait 'milk' does not fit.*milk=mil"),
        ({}, {"traits": "fat=fat"}, "no daughters for 'fat'"),
        ({}, {"country": "Canada"}, "the country 'Canada' does not fit"),
        ({}, {"base_code": "H25CB2020"}, "the base 'H25CB2020' of milk does not fit"),
        ({}, {"date": "7.4.2026"}, "write --date like"),
        ({}, {"bulls": pl.DataFrame({"animal": ["B7"], "name": ["E" * 31]})}, "name 'E+' of B7"),
        ({}, {"bulls": pl.DataFrame({"animal": ["B7"], "status": [100]})}, "row 0: status '100'"),
        ({"daughters": False}, {}, "run mace blup with --daughters"),
    ],
)
def test_what_does_not_fit_is_refused_and_nothing_is_written(tmp_path, run, options, message):
    national(tmp_path, **run)
    with pytest.raises(mace.InputError, match=message):
        submit(tmp_path, **options)
    assert not (tmp_path / "sent").exists()


def test_a_countrys_own_ids_and_several_traits_come_back_from_mace(tmp_path):
    model = mace.simulate("countries", scale=0.2).models["AAA"]
    short = pl.col("^(animal|sire|dam)$").str.replace(r"^HOLAAA.0+", "")
    data = model["data"].with_columns(short, fat=pl.col("milk") / 30 + pl.int_range(pl.len()) % 41)
    model |= {"pedigree": model["pedigree"].with_columns(short), "data": data}
    model |= {"traits": ["milk", "fat"], "residual": [[84e4, 25e3], [25e3, 1500]]}
    model["genetic"]["covariance"] = [[36e4, 9e3], [9e3, 625]]
    before = mace.blup(model, daughters=True, out=tmp_path / "run").breeding_values
    submit(tmp_path, country="AAA", traits=["milk=mil", "fat"])
    scales = ["AAA:mil", "AAA:fat"]
    both = pl.DataFrame({"country": scales, scales[0]: [1.0, 0.6], scales[1]: [0.6, 1.0]})
    mace.solve(
        *(tmp_path / "sent" / name for name in ("file200", "file300")),
        both.with_columns(sire_sd=pl.Series([300.0, 12.5])),
        trait_info=tmp_path / "sent" / "file301",
        residual_correlations=both,
        reliability="exact",
        out=tmp_path / "mace",
    )
    after = mace.blup(model | {"foreign": {"proofs": tmp_path / "mace", "sent": tmp_path / "sent"}})
    assert after.run["foreign"]["not_in_the_pedigree"] == 0 < after.run["foreign"]["sent"]
    assert abs((after.breeding_values[:, 1:] - before[:, 1:]).to_numpy() / [600, 25]).max() < 0.02


def test_details_of_an_animal_that_is_not_sent_are_warned_of(tmp_path):
    national(tmp_path)
    with pytest.warns(mace.InputWarning) as caught:
        submit(tmp_path, bulls=pl.DataFrame({"animal": ["B7", "b77"], "name": ["Elm", "Ash"]}))
    assert any("has b77, but no such sire" in str(each.message) for each in caught)
