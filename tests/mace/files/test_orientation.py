"""Genotype tables with a row for each SNP, and headers that could pass for animals."""

import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mace
from mace.files.genotypes import calls
from mace.files.genotypes.reading import read_genotypes
from mace.genotypes.dosages import lengthened
from tests.mace.files.test_genotypes import CALLS, by_snp, unpacked

pytestmark = pytest.mark.filterwarnings("error::mace.InputWarning")
NUMBERS = [str(k) for k in range(1, 10)]


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(calls, "SNPS_AT_ONCE", 4)

    def read(content, known=(*CALLS, "sire1"), **options):
        (tmp_path / "g").write_text(content, "utf-8")
        return read_genotypes(tmp_path / "g", known=pl.Series(known, dtype=pl.String), **options)

    return read


TABLES = {
    "snp": by_snp("snp", "s{}", {}),
    "id": by_snp("id", "s{}", {"5": "NA"}).replace("\t", ","),
    "a title": "Run 3\n" + by_snp("Marker", "s{}", {}),
    "write.csv": by_snp('""', '"s{}"', {}).replace("\t", ","),
    "write.table": by_snp("", "s{}", {}).lstrip("\t").replace("\t", " "),
    "names last": "\n".join(
        "\t".join([*cells, name])
        for name, *cells in map(str.split, by_snp("snp", "s{}", {}).splitlines())
    ),
    "a map": by_snp("chr SNP_ID pos A1 A2", "1 s{} 2 A G", {}),
}


@pytest.mark.parametrize("table", TABLES)
def test_a_row_for_each_snp(read, table):
    file = read(TABLES[table])
    assert unpacked(file) == CALLS and file.snps.to_list() == [f"s{k}" for k in range(5)]


def test_snps_without_names_lose_no_animal(read):
    file = read(by_snp("", "", {}).replace("\n\t", "\n").lstrip("\t"))
    assert unpacked(file) == CALLS and file.snps.to_list() == list("12345")


def test_codings_and_further_columns_go_with_rows_of_snps(read):
    content = "snp,tank,x,y,A1\ns1,1,-1,0.5,1\ns2,0,-0.25,NA,0\n"
    file = read(content, ["x", "y"], coding="-1/0/1", further=["tank"])
    np.testing.assert_array_equal(lengthened(file.dosages), [[0, 1.5, 2], [0.75, np.nan, 1]])


def test_the_first_column_decides_between_numbers(read):
    rows = ",1,2,3\n1,0,1,2\n2,2,2,0\n"
    by_animal = {"1": "012", "2": "220"}
    assert unpacked(read("snp" + rows, NUMBERS)) == {"1": "02", "2": "12", "3": "20"}
    assert unpacked(read("animal" + rows, NUMBERS)) == by_animal
    with pytest.warns(mace.InputWarning, match="columns are read as numbered SNPs"):
        assert unpacked(read(rows, NUMBERS)) == by_animal
    assert unpacked(read(",1,2,3\n7,0,1,2\n9,2,2,0\n", NUMBERS)) == {"7": "012", "9": "220"}


@pytest.mark.parametrize(
    ("content", "known", "message"),
    [
        (TABLES["snp"], ["x"], "seems to have a row for each SNP, but none of its columns 007"),
        (TABLES["snp"], [], "seems to have a row for each SNP"),
        (",1,2,3\nlab1,0,1,2\nlab2,2,2,0\n", NUMBERS, "may have a row for each SNP"),
        (",x,y\nz,0,1\nw,2,0\n", list("wxyz"), "may have a row for each SNP"),
        (",x,y\n" + "s,0,1\n" * 40 + "z,2,0\n", list("xyz"), "in its header and in its rows"),
        ("snp,x,y\ns1,0,1\ns2,2,AB\n", ["x"], "line 3: animal y has the call 'AB'"),
    ],
)
def test_a_table_in_doubt_is_refused(read, content, known, message):
    with pytest.raises(mace.InputError, match=message):
        read(content, known)


@pytest.mark.parametrize(
    ("top", "name"),
    [("sample 0 1 2\n", "sample"), ("Tier 1 1 2\n", "Tier"), ("id a b c\nchr 1 1 2\n", "chr")],
)
def test_a_header_that_passes_for_an_animal_is_pointed_out(read, top, name):
    content = top + "a1 0 1 2\na2 2 1 0\n"
    with pytest.warns(mace.InputWarning, match=f"'{name}' .* looks like a header"):
        read(content, ["a1"])
    assert name in unpacked(read(content, ["a1", name]))


@pytest.mark.parametrize("source", ["pedigree", "cross-reference", "frame"])
def test_a_model_takes_a_row_for_each_snp(example, source):
    clean = mace.blup("single-step.toml").breeding_values
    rows = dict(map(str.split, Path("genotypes.txt").read_text().splitlines()))
    model = tomllib.loads(Path("single-step.toml").read_text())
    if source == "cross-reference":
        Path("xref").write_text("".join(f"{name} {k}\n" for k, name in enumerate(rows, 101)))
        model["genomic"]["cross_reference"] = "xref"
        rows = {str(k): each for k, each in enumerate(rows.values(), 101)}
    Path("genotypes.txt").write_text(by_snp("id", "s{}", {}, rows))
    if source == "frame":
        model["genomic"]["genotypes"] = pl.read_csv("genotypes.txt", separator="\t")
    assert_frame_equal(mace.blup(model).breeding_values, clean)
