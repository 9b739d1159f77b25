"""Genetic groups that are made from the years and countries of birth."""

import polars as pl
import pytest

import mace


def test_small_groups_merge_by_year_and_then_by_country():
    born = (
        [("NLD", 1990)] * 3
        + [("NLD", 1991)] * 2
        + [("NLD", 1993), ("NLD", 1999), ("CAN", 1990), ("USA", 1992), ("USA", 1995)]
    )
    frame = pl.DataFrame(born, schema=["country", "birth_year"], orient="row").with_columns(
        animal=pl.int_range(1, 11), sire=pl.lit(0), dam=pl.lit("she")
    )
    table = mace.pedigree(frame, make_groups=3).table
    groups = dict(table["animal", "sire_group"].rows())
    expected = ["SS:NLD:1990-1990"] * 3 + ["SS:NLD:1991-1999"] * 4 + ["SS:other:1990-1995"] * 3
    assert [groups[str(k)] for k in range(1, 11)] == expected
    assert groups["she"] == "SD:other:1985-1985" and table.filter(animal="she")[
        "dam_group"
    ].item().startswith("DD")
    assert set(mace.pedigree(frame, make_groups=4).table["sire_group"][1:]) == {
        "SS:NLD:1990-1990",
        "SS:NLD:1991-1999",
    }
    with pytest.raises(mace.InputError, match="needs years of birth"):
        mace.pedigree(frame.drop("birth_year"), make_groups=3)
