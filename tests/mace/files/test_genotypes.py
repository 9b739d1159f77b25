"""The layouts and codings of genotype files."""

import gzip
import re
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from polars.testing import assert_frame_equal

import mace
from mace.files.genotypes.reading import read_genotypes

pytestmark = pytest.mark.filterwarnings("error::mace.InputWarning", "ignore:.*not UTF-8")
CALLS = {"007": "01252", "Åsa": "21105", "-3": "11120"}


def laid_out(line, header="", missing="5"):
    return header + "".join(
        line(name, [missing if c == "5" else c for c in calls]) + "\n"
        for name, calls in CALLS.items()
    )


TABLE = laid_out(lambda name, calls: ",".join([name, *calls]), "ID,a,b,c,d,e\n", "NA")
VCF = "##fileformat=VCFv4.2\n#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT"
PAIRS = {"0": "0/0:9", "1": "1|0:12", "2": "1/1", "5": "./."}


def by_snp(header, line, cells, animals=CALLS):
    rows = (
        " ".join([line.format(k), *(cells.get(c, c) for c in calls)])
        for k, calls in enumerate(zip(*animals.values(), strict=True))
    )
    return "\n".join([" ".join([header, *animals]), *rows]).replace(" ", "\t")


def table(line, header, missing="5"):
    return laid_out(lambda name, calls: line.format(name, " ".join(calls)), header + "\n", missing)


LAYOUTS = {
    "id last": table("{1} {0}", "a b c d e animal"),
    "further columns": table("H 1 {} {} 2", "breed sex id a b c d e generation"),
    "write.csv": table('"7" "{}" {}', '"" "id" "a" "b" "c" "d" "e"', "NA").replace(" ", ","),
    "write.table": table('"7" "{}" {}', '"id" "a" "b" "c" "d" "e"', "NA"),
    "write.table of a matrix": table('"{}" {}', '"a" "b" "c" "d" "e"', "NA"),
    "row names and numbered SNPs": table('"{}" {}', '"1" "2" "3" "4" "5"', "NA"),
    "row names and a last word": table('"{}" {} "M"', '"a" "b" "c" "d" "e" "sex"'),
    "row names and digits": laid_out(lambda name, calls: f'"{name}" "{"".join(calls)}"', '"x"\n'),
    "comments": table("{} {}\n# checked", "# chip 3\n#id a b c d e"),
    "header as a comment": table("{} 1 {}", "# id sex a b c d e"),
    "header twice": TABLE.replace("\n-3", "\nID,a,b,c,d,e\n-3"),
    "minus nine": table("{} {}", "id a b;x c d e", "-9"),
    "minus one": table("{} {}", "id a b c d e", "-1"),
    "unicode minus": table("{} {}", "id a b c d e", "\N{MINUS SIGN}9"),
    "two decimals": re.sub(r"( \d)", r"\1.00", table("{} {}", "id a b c d e")),
    "numpy.savetxt": re.sub(r"( \d)", r"\1.000000e+00", table("{} {}", "id a b c d e")),
    "dashes": table("{} {}", "id a b c d e", "-"),
    "decimal commas": re.sub(r"( \d)", r"\1,0", table("{} {}", "id a b c d e")),
    "raw with _HET": laid_out(
        lambda name, calls: f"F {name} 0 0 1 -9 {' 1 '.join(calls)} 0",
        "FID IID PAT MAT SEX PHENOTYPE " + " ".join(f"{s}_A {s}_HET" for s in "abcde") + "\n",
    ),
    "vcf": gzip.compress(by_snp(VCF, "1 {} . A G . . . GT:DP", PAIRS).encode()),
    "vcf 4.4": by_snp(VCF, "1 {} . A G . . . GT", {"0": "/0", "1": "|0|1", "2": "/1/1", "5": "|."}),
    "traw": by_snp("CHR SNP (C)M POS COUNTED ALT", "1 s{} 0 9 A G", {"5": "NA"}),
    "table": TABLE,
    "empty cells": TABLE.replace("NA", ""),
    "title and CRLF": f"Chip of 2020, run 3\n\n{TABLE}".replace("\n", "\r\n"),
    "floats": laid_out(
        lambda name, calls: ";".join([name, *(f"{c}.0" for c in calls)]), ";a;b;c;d;e\n"
    ),
    "quoted": laid_out(
        lambda name, calls: ",".join(f'"{c}"' for c in [name, *calls]), '"id","a","b","c","d","e"\n'
    ),
    "no header": laid_out(lambda name, calls: "\t".join([name, *calls])),
    "digits": laid_out(lambda name, calls: f"{name},{''.join(calls)}", "id,genotypes\n"),
    "blupf90": laid_out(lambda name, calls: f"{name:>6} {''.join(calls)}"),
    "raw": laid_out(
        lambda name, calls: f"F1 {name} 0 0 1 -9 {' '.join(calls)}",
        "FID IID PAT MAT SEX PHENOTYPE a b c d e\n",
        "NA",
    ),
    "fid and iid": laid_out(
        lambda name, calls: f"F1 {name} {' '.join(calls)}", "FID IID a b c d e\n"
    ),
    "utf-16": TABLE.encode("utf-16"),
    "gzip": gzip.compress(TABLE.encode()),
    "code page": TABLE.encode("cp1252"),
}


def unpacked(file):
    codes = (file.packed.T[:, :, None] >> np.array([0, 2, 4, 6])) & 3
    rows = codes.reshape(len(codes), -1)[:, : len(file.snps)]
    return {
        name: "".join("0125"[c] for c in row)
        for name, row in zip(file.ids.text("animal"), rows, strict=True)
    }


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_of_genotypes(tmp_path, layout):
    content = LAYOUTS[layout]
    (tmp_path / "g").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert unpacked(read_genotypes(tmp_path / "g")) == CALLS


def test_a_row_without_an_id_is_no_header(tmp_path):
    (tmp_path / "g").write_text("a,0,1,2\n,2,0,1\nInd,1,1,0\n")
    assert unpacked(read_genotypes(tmp_path / "g")) == {"a": "012", "": "201", "Ind": "110"}


def test_row_names_beside_an_empty_last_cell(tmp_path):
    (tmp_path / "g").write_text('"a","b","c"\n"x",0,1,\n"y",2,1,0\n')
    assert unpacked(read_genotypes(tmp_path / "g")) == {"x": "015", "y": "210"}


def bgzip_block(content):
    packed = zlib.compress(content, wbits=-15)
    head = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff" + struct.pack("<H2sHH", 6, b"BC", 2, len(packed) + 25)
    return head + packed + struct.pack("<II", zlib.crc32(content), len(content))


@pytest.mark.parametrize(
    ("content", "animals"),
    [
        (TABLE, lambda path: len(read_genotypes(path).ids)),
        ("id,sire,dam\na,,\nb,,\nc,a,b\n", lambda path: mace.pedigree(path).summary["animals"]),
    ],
)
def test_bgzip_must_have_its_end(tmp_path, content, animals):
    blocks = [bgzip_block(line) for line in [*content.encode().splitlines(keepends=True), b""]]
    (file := tmp_path / "g.gz").write_bytes(b"".join(blocks))
    assert animals(file) == 3
    file.write_bytes(b"".join(blocks[:-2]))
    with pytest.raises(mace.InputError, match="lacks the block that ends every bgzip file"):
        animals(file)


def test_a_bed_file(tmp_path):
    # PLINK's codes, from the lowest bits: 00 two of the first allele, 01 missing, 10 one, 11 none.
    (tmp_path / "g.bed").write_bytes(bytes([0x6C, 0x1B, 0x01, 0b10_00_11, 0b01_10_10]))
    (tmp_path / "g.fam").write_text("".join(f"F {name} 0 0 1 -9\n" for name in "abc"))
    with pytest.raises(mace.InputError, match="beside it"):
        read_genotypes(tmp_path / "g.bed")
    for blank in ("\t", " ", "   "):
        (tmp_path / "g.bim").write_text("1 x 0 1 A C\n1 y 0 2 G T\n".replace(" ", blank))
        (tmp_path / "g.fam").write_text(
            "".join(f"F {n} 0 0 1 -9\n" for n in "abc").replace(" ", blank)
        )
        assert unpacked(read_genotypes(tmp_path / "g.bed").whole()) == {
            "a": "01",
            "b": "21",
            "c": "15",
        }


def test_minus_one_is_told_apart_or_asked_for(tmp_path):
    (file := tmp_path / "g").write_text("a -1 0 1\nb 1 -1 NA\n")
    with pytest.warns(mace.InputWarning, match=r"line 1 has a call of -1 .2 in all.* coding ="):
        assert unpacked(read_genotypes(file)) == {"a": "012", "b": "205"}
    assert unpacked(read_genotypes(file, "-1/0/1")) == {"a": "012", "b": "205"}
    assert unpacked(read_genotypes(file, "0/1/2")) == {"a": "501", "b": "155"}
    file.write_text("a -1 0 1\nb 1 0 2\n")
    assert unpacked(read_genotypes(file)) == {"a": "501", "b": "102"}
    with pytest.raises(mace.InputError, match="line 2 has a call of 2"):
        read_genotypes(file, "-1/0/1")
    file.write_text("a -1 -1 1\nb 1 0 2\n")
    with pytest.raises(mace.InputError, match="code all animals alike"):
        read_genotypes(file)


@pytest.mark.parametrize(
    ("cell", "message"), [("x", "columns pen2 hold no calls"), ("1", "columns pen2 count as SNPs")]
)
def test_a_further_column_of_an_unknown_name(tmp_path, cell, message):
    (tmp_path / "g").write_text(table(f"{{}} {cell} {{}}", "id pen2 s1 s2 s3 s4 s5"), "utf-8")
    with pytest.warns(mace.InputWarning, match=message):
        read_genotypes(tmp_path / "g")
    assert unpacked(read_genotypes(tmp_path / "g", further=["pen2"])) == CALLS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id a b\nx 2.37 1\ny 1.5 0.2", "SNP 1 has the call '2.37'"),
        ("id a b\nx AA AB\ny BB AA", "SNP 1 has the call 'AA'"),
        ("id animal_id a b\n1 7 0 1\n2 8 2 1", "keep one"),
        (",name,a,b\n1,7,0,1\n2,8,2,1\n3,9,1,1", "row names or in the column name"),
        ("FID IID a b\nf 1 0 1\ng 1 2 1", "is in two families"),
        (
            by_snp(VCF, "1 {} . A G . . . GT", PAIRS | {"1": "0/1/1"}),
            "line 3: SNP 1:0 needs a call",
        ),
        (by_snp(VCF, "1 {} . A G . . . GT", PAIRS)[:-8], "line 7: SNP 1:4 needs a call"),
    ],
)
def test_what_is_no_count_of_alleles_is_refused(tmp_path, content, message):
    (tmp_path / "g").write_text(content, "utf-8")
    with pytest.raises(mace.InputError, match=message):
        read_genotypes(tmp_path / "g")


def test_plinks_joined_ids_and_an_animal_without_calls(example):
    clean = mace.blup("single-step.toml").breeding_values
    rows = dict(map(str.split, Path("genotypes.txt").read_text().splitlines())) | {
        "Daisy": "5" * 12
    }
    joined = {f"herd_1_{name}": calls for name, calls in rows.items()}
    Path("genotypes.txt").write_text(by_snp(VCF, "1 {} . A G . . . GT", PAIRS, joined))
    with pytest.warns(mace.InputWarning, match="'Daisy' .* has no calls"):
        assert_frame_equal(mace.blup("single-step.toml").breeding_values, clean)
