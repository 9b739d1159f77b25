"""Genotypes as two alleles: in final reports, in .ped files, and in tables."""

import gzip

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mace
from mace.files.genotypes import alleles
from mace.files.genotypes.reading import read_genotypes
from mace.files.tables import text
from tests.mace.files.test_genotypes import CALLS, unpacked

pytestmark = pytest.mark.filterwarnings("error::mace.InputWarning", "ignore:.*not UTF-8")
SNPS = ["^a$", "*", "c", "d", "e"]
TOP = "[Header]\nGSGT Version\t2.0.4\nContent\t\tchip.bpm\nNum SNPs\t5\nNum Samples\t3\n[Data]\n"
COLUMNS = "SNP Name\tSample ID\tAllele1 - AB\tAllele2 - AB"


def pair(call, letters="AB", missing="-"):
    first, second = letters
    return {"0": first * 2, "1": second + first, "2": second * 2, "5": missing * 2}[call]


def long(columns=COLUMNS, row="{snp}\t{id}\t{ab[0]}\t{ab[1]}", top=TOP, calls=CALLS, order=list):
    rows = [
        row.format(snp=snp, id=name, ab=pair(call), top=pair(call, "CT"), other=pair(call, "GA"))
        for name, each in calls.items()
        for snp, call in zip(SNPS, each, strict=True)
    ]
    return top + "\n".join([columns, *order(rows)]) + "\n"


def matrix(cell="{}", corner="\t", letters="AB"):
    rows = (
        "\t".join([snp, *(cell.format(pair(call, letters)) for call in calls)])
        for snp, *calls in zip(SNPS, *CALLS.values(), strict=True)
    )
    return TOP + "\n".join([corner + "\t".join(CALLS), *rows]) + "\n"


def ped(letters="AG", within=" ", between=" "):
    return "".join(
        between.join(
            ["F", name, "0", "0", "1", "-9", *(within.join(pair(c, letters, "0")) for c in calls)]
        )
        + "\n"
        for name, calls in CALLS.items()
    )


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 40)
    monkeypatch.setattr(alleles, "SNPS_AT_ONCE", 4)

    def read(content, name="g", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_genotypes(tmp_path / name, **options)

    return read


WIDE = long(
    "Sample ID\tGC Score\tAllele1 - Forward\tAllele2 - Forward\tSNP Name\tAllele1 - AB\t"
    "Allele2 - AB\tB Allele Freq",
    "{id}\t0.9\t{other[0]}\t{other[1]}\t{snp}\t{ab[0]}\t{ab[1]}\t0.5",
)
REPORTS = {
    "long": long(),
    "further columns": WIDE,
    "blanks": WIDE.replace("\t", " "),
    "commas and CRLF": WIDE.replace("\t", ",").replace("\n", "\r\n"),
    "padded by a spreadsheet": long().replace("\t", ";").replace("\n", ";;\n") + ";;;\n\n",
    "top": long(COLUMNS.replace("AB", "Top"), "{snp}\t{id}\t{top[0]}\t{top[1]}"),
    "SNP by SNP": long(order=lambda rows: [row for k in range(5) for row in rows[k::5]]),
    "as R writes it": long(
        '"SNP.Name","Sample.ID","Allele1...AB","Allele2...AB"',
        '"{snp}","{id}","{ab[0]}","{ab[1]}"',
        top="",
    ),
    "joined": "".join(
        long(top=TOP.replace("[Data]", "File \t1 of 3\n[Data]"), calls={name: calls})
        for name, calls in CALLS.items()
    ),
    "gzip": gzip.compress(long().encode()),
    "code page": long().encode("cp1252"),
    "utf-16": long().encode("utf-16"),
    "matrix": matrix(),
    "matrix with scores": matrix("{}|0.8512", letters="CT").replace("\t", ","),
    "matrix with a corner": matrix(corner="SNP Name\t").replace("--", "NC"),
    "matrix with blanks": matrix().replace("\t", " "),
}


@pytest.mark.parametrize("form", REPORTS)
def test_final_reports(read, form):
    file = read(REPORTS[form])
    assert unpacked(file) == CALLS and file.snps.to_list() == SNPS


def test_the_sample_names_are_the_ids_if_they_are_the_known_ones(read):
    content = long(f"{COLUMNS}\tSample Name", "{snp}\tlab{id}\t{ab[0]}\t{ab[1]}\t{id}")
    assert unpacked(read(content, known=pl.Series(list(CALLS)))) == CALLS
    assert list(unpacked(read(content))) == [f"lab{name}" for name in CALLS]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_a_shuffled_report_gives_the_counts_of_each_later_allele(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    letters = [rng.choice(list("ACGT"), 2, replace=False) for _ in range(rng.integers(1, 10))]
    pairs = {
        (f"a{i}", f"s{j}"): "--" if rng.random() < 0.2 else "".join(rng.choice(two, 2))
        for i in range(rng.integers(1, 6))
        for j, two in enumerate(letters)
    }
    rows = [f"{snp}\t{animal}\t{a}\t{b}" for (animal, snp), (a, b) in pairs.items()]
    path = tmp_path_factory.mktemp("report") / "g"
    path.write_text("\n".join([COLUMNS.replace("AB", "Top"), *rng.permutation(rows)]))
    file = read_genotypes(path)
    for (animal, snp), two in pairs.items():
        seen = sorted({c for (_, s), each in pairs.items() if s == snp for c in each} - {"-"})
        count = 5 if two == "--" else two.count(seen[-1]) * (len(seen) == 2)
        assert unpacked(file)[animal][file.snps.to_list().index(snp)] == str(count)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (long() + "c\t007\tA\tA\n", "line 23: animal 007 is genotyped twice at SNP c"),
        (long(order=lambda rows: rows[:1] + rows), "line 9: animal 007 is genotyped twice"),
        (
            long().replace("\nc\t007\tB\tB", "\n\nc\t007\tB\t-"),
            "line 11 has the alleles 'B' and '-'",
        ),
        (long()[:-3], "line 22 has the alleles 'A' and ''"),
        (long().replace("c\t007\tB", "c\t007\tT"), "SNP c has the alleles A, B, T"),
        (long(COLUMNS.replace("Allele2", "X")), "line 7 has the columns .* Allele2 - AB"),
        (long() + WIDE, "line 23 begins another final report"),
        (
            long(COLUMNS + "\tOur Note", "{snp} {id} A A x").replace("\t", " "),
            "with tabs or commas",
        ),
        (long(order=lambda rows: []), "has no calls below its header"),
        (TOP, "has no table below"),
        (matrix()[:-4], "line 12 has 2 calls, and the header 3"),
        (matrix().replace("c\tBB", "c\t0.7"), "line 10: call 1 is '0.7'"),
    ],
)
def test_a_faulty_report_is_refused(read, content, message):
    with pytest.raises(mace.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (long(order=lambda rows: rows[:-2]), r"no row for animal -3 at SNP d \(2 such calls"),
        (long(order=lambda rows: rows[:-5]), "gives Num Samples as 3, and has 2"),
        (matrix().rsplit("e\t", 1)[0], "gives Num SNPs as 5, and has 4"),
    ],
)
def test_a_report_that_is_cut_short_is_pointed_out(read, content, message):
    with pytest.warns(mace.InputWarning, match=message):
        read(content)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("g.ped", ped()),
        ("g.txt", ped()),
        ("g.ped", ped("12")),
        ("g.ped", ped("24", between="\t")),
        ("g.ped", ped(between="   ")),
        ("g.ped", ped(within="")),
        ("g.ped.gz", gzip.compress(ped("12").encode(), mtime=0)),
    ],
)
def test_a_ped_file(read, name, content):
    file = read(content, name)
    assert unpacked(file) == CALLS and file.snps.to_list() == list("12345")


def test_a_map_file_names_the_snps(read, tmp_path):
    (tmp_path / "g.map").write_text("".join(f"1\t{snp}\t0\t9\n" for snp in SNPS))
    assert read(ped(), "g.ped").snps.to_list() == SNPS
    (tmp_path / "g.map").write_text("1 a 9\n")
    with pytest.raises(mace.InputError, match=r"names 1 SNPs, and .* has 5 pairs"):
        read(ped(), "g.ped")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ped()[:-5], "line 3 has 4 pairs of alleles .* the first row 5"),
        (ped()[:-3], "line 3: call 5 is 'A'"),
        (ped("01"), "line 1: call 2 is '1 0'"),
        (ped() + ped().replace("F", "G"), "is in two families"),
    ],
)
def test_a_faulty_ped_file_is_refused(read, content, message):
    with pytest.raises(mace.InputError, match=message):
        read(content, "g.ped")


def as_table(cells, between=" ", header=""):
    return header + "".join(f"a{k} {between.join(map(str, row))}\n" for k, row in enumerate(cells))


def drawn(animals=60, snps=150, copies=2, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.random((animals, snps, copies)) < rng.uniform(0.1, 0.9, (snps, 1))).astype(int)


TWOS = drawn().reshape(60, -1)
NAMED = "id " + " ".join(f"s{k} s{k}.1" for k in range(3)) + "\n"
PAIRED = {
    "1 and 2": as_table(TWOS[:6, :8] + 1),
    "digits with 0 0": as_table((TWOS + 1) * drawn(copies=1).repeat(2, 2).reshape(60, -1), ""),
    "0 and 1": as_table(TWOS),
    "0 and 1 in order": as_table(np.sort(drawn()).reshape(60, -1), ""),
    "after a column of sexes": as_table(np.column_stack([TWOS[:, -1], TWOS]) + 1),
    "named in twos": as_table(TWOS[:5, :6], header=NAMED),
}


@pytest.mark.parametrize("coding", PAIRED)
def test_alleles_that_pass_for_counts_are_pointed_out(read, coding):
    with pytest.warns(mace.InputWarning, match="seems to hold allele pairs"):
        file = read(PAIRED[coding])
    assert unpacked(read(PAIRED[coding], coding="0/1/2")) == unpacked(file)


@pytest.mark.parametrize(
    "cells", ["1 3 4 2", "A G C C", "11 12", "AB BB", "0/1 1/1", "1342", "AGCC"]
)
def test_other_alleles_in_a_table_are_refused_as_such(read, cells):
    with pytest.raises(mace.InputError, match=r"line 1: .* allele pairs"):
        read(f"x {cells}\ny {cells}\n")


@pytest.mark.parametrize("seed", range(5))
def test_inbred_lines_are_no_allele_pairs(read, seed):
    lines = drawn(copies=1, seed=seed)[:, :, 0]
    linked = np.cumsum(np.random.default_rng(seed).random(lines.shape) < 0.1, axis=1) % 2
    header = "id " + " ".join(f"s_{k}" for k in range(150)) + "\n"
    for calls in (lines, linked, 2 * lines):
        file = read(as_table(calls, header=header))
        assert unpacked(file)["a7"] == "".join(map(str, calls[7]))
