"""Frames and series from pandas, and results for it."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mace
from tests.mace.example import FILES

CHANGES = {
    "category": lambda frame: frame.astype("category"),
    "object": lambda frame: frame.astype(object),
    "string": lambda frame: frame.convert_dtypes().astype("string"),
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "index": lambda frame: frame.set_index(frame.columns[0]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_any_kind_of_column_reads_as_a_plain_one(example, change):
    frames = (CHANGES[change](pd.read_csv(file)) for file in FILES)
    assert_frame_equal(mace.solve(*frames).international, mace.solve(*FILES).international)
    numbered = pd.DataFrame({"animal": [1, 2, 3], "sire": [None, None, 1], "dam": [None, 0, 2]})
    table = mace.pedigree(CHANGES[change](numbered)).table
    assert table[:, :3].rows() == [("1", None, None), ("2", None, None), ("3", "1", "2")]


def test_long_whole_ids_in_an_object_column_keep_their_digits():
    long = 2**62 + 1
    frame = pd.DataFrame({"animal": [long, "b"], "sire": [pd.NA, long], "dam": None}, dtype=object)
    assert mace.pedigree(frame).table["sire"].to_list() == [None, str(long)]


@pytest.mark.parametrize(
    "listed",
    [pd.Series, pd.Index, pl.Series, np.array, tuple, lambda ids: pd.Series(ids, dtype="category")],
)
def test_lists_of_animals(example, listed):
    assert mace.a22("pedigree.csv", listed(["Fir", "Elm"])).ids.to_list() == ["Fir", "Elm"]


@pytest.mark.parametrize("name", [None, "id", "Tier"])
def test_genotyped_animals_may_be_the_index(example, name):
    model = tomllib.loads(Path("single-step.toml").read_text())
    rows = dict(line.split() for line in Path("genotypes.txt").read_text().splitlines())
    calls = [list(map(int, row)) for row in rows.values()]
    model["genomic"]["genotypes"] = pd.DataFrame(calls, pd.Index(list(rows), name=name))
    assert_frame_equal(
        mace.blup(model).breeding_values, mace.blup("single-step.toml").breeding_values
    )


def test_results_turn_into_pandas(example):
    proofs = mace.solve(*FILES).international
    assert proofs.to_pandas().set_index("animal").loc["Elm", "CAN"] == proofs["CAN"][5]
