"""Fractional counts: their layouts, what only looks like them, and the models that take them."""

import numpy as np
import polars as pl
import pytest

import mace
from factor import memory
from factor.errors import TooLargeError
from mace.files.genotypes.reading import read_genotypes
from mace.genotypes import packing as packed
from mace.genotypes.dosages import lengthened
from tests.mace.national_cases import assert_within, in_form, random_calls, random_model
from tests.reference.genomic import h_matrix, vanraden
from tests.reference.international import in_order
from tests.reference.national import gls

pytestmark = pytest.mark.filterwarnings("error::mace.InputWarning", "ignore:.*SNPs are dropped")
NAN = np.nan
DOSAGES = np.array(
    [[0.37, 1, 1.98, NAN, 0.05], [2, 1.25, 0, 0.5, 1.01], [1.5, 0.75, 0.02, 1.99, 2]]
)
VCF = "##fileformat=VCFv4.2\n#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT x y z\n"
TRAW = "CHR SNP (C)M POS COUNTED ALT x y z\n"


def text(line, header="", cell="{:g}", between=" ", missing="NA", values=DOSAGES):
    rows = (between.join(missing if np.isnan(v) else cell.format(v) for v in row) for row in values)
    return header + "".join(line.format(f"a{k}", row) + "\n" for k, row in enumerate(rows))


def vcf(*rows):
    return (VCF + "".join(f"1 {k} . A G . . . {r}\n" for k, r in enumerate(rows))).replace(
        " ", "\t"
    )


@pytest.fixture
def read(tmp_path):
    def read(content, *options):
        (tmp_path / "g").write_text(content, "utf-8")
        return read_genotypes(tmp_path / "g", *options)

    return read


LAYOUTS = {
    "no header": text("{} {}", missing="5"),
    "title": text("{},{}", "Imputed in May\nid,a,b,c,d,e\n", between=",", missing=""),
    "id last": text("{1}, {0}", "a, b, c, d, e, animal\n", between=", ", missing="-1"),
    "write.table": text('"{}" {}', '"a" "b" "c" "d" "e"\n'),
    "decimal commas": text("{};{};", "id;a;b;c;d;e;\n", between=";").replace(".", ","),
    "commas and blanks": text("{} {}", missing="\N{MINUS SIGN}9").replace(".", ","),
    "no zeros": text("{} {}", "id a b c d e\n", missing=".").replace(" 0.", " ."),
    "numpy.savetxt": text("{} {}", "id a b c d e\n", cell="{:.18e}", missing="nan"),
    "raw": text("F {} 0 0 1 0.7 {}", "FID IID PAT MAT SEX PHENOTYPE a b c d e\n"),
    "blupf90": text("{:>6} {}", cell="{:.2f}", between="", missing="5.00"),
    "traw": text("1 {} 0 9 A G {}", TRAW, values=DOSAGES.T),
    "vcf": text("1 9 {} A G . . . DP:DS {}", VCF, "7:{}", missing="7", values=DOSAGES.T),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_of_dosages(read, layout):
    np.testing.assert_array_equal(lengthened(read(LAYOUTS[layout]).dosages).T, DOSAGES)


def test_the_first_fraction_may_be_far_down(read):
    values = random_calls(np.random.default_rng(0), 43, 7)
    values[3], values[-2] = [0, 1, NAN, 1, 0, 0, 1], [0.1, 2.001, 1.3, -0.001, 0.5, 0.6, 1.7]
    file = read(text("{} {}", missing="-1", values=values))
    np.testing.assert_array_equal(lengthened(file.dosages).T, values)
    file = read(text("1 {} 0 9 A G {}", TRAW.replace("z", "z p q r s"), values=values))
    np.testing.assert_array_equal(lengthened(file.dosages), values)


def test_whole_calls_stay_packed(read):
    assert read("a 0 1.0 2\nb 2 -1 0\n", "dosage").packed.tolist() == [[0b11100100, 0b11001110]]


def test_a_vcf_gives_gt_unless_dosages_are_asked_for(read):
    content = vcf("DS 0.1 0.2 1.3", "GT:DS 0/1:0.9 1/1 ./.:1.5", "GT 0/0 0/1 .", "GT:DS 1:0.9 0 .")
    with pytest.warns(mace.InputWarning, match="line 3: .* without the field GT are left out"):
        np.testing.assert_array_equal(
            packed.unpack(read(content).packed.T)[:, :3].T, [[1, 2, 3], [0, 1, 3], [2, 0, 3]]
        )
    expected = [[0.1, 0.2, 1.3], [0.9, 2, 1.5], [0, 1, NAN], [1.8, 0, NAN]]
    np.testing.assert_array_equal(lengthened(read(content, "dosage").dosages), expected)
    with pytest.warns(mace.InputWarning, match="has no field DS"):
        read(vcf("GT 0/0 0/1 1/1"), "dosage")


@pytest.mark.parametrize(
    ("chromosome", "rows", "last"),
    [
        ("X", ["1:0.9 .:0.8 ./.:0.6"], [1.8, 1.6, 0.6]),
        ("X", [".:0.8 0/1 1/1"], [1.6, 1, 2]),
        ("30", ["0/1 0/1 0/0", "1 0 0/1", ".:0.9 .:0.8 .:0.6"], [1.8, 1.6, 0.6]),
        ("X", ["0/1 0/1 0/0", ".:0.9 1/1 .:0.6"], [0.9, 2, 0.6]),
        ("X", ["1 .:1.7 0/0"], [2, 1.7, 0]),
        ("1", [".:0.8 0/1 1/1"], [0.8, 1, 2]),
    ],
)
def test_the_dosage_of_a_lone_dot_counts_twice_if_it_is_haploid(read, chromosome, rows, last):
    content = vcf(*(f"GT:DS {row}" for row in rows)).replace("\n1\t", f"\n{chromosome}\t")
    np.testing.assert_array_equal(lengthened(read(content, "dosage").dosages)[-1], last)


def test_minus_one_to_one_with_imputed_fractions(read):
    values = np.array([[0, 1, 2, NAN], [2, 0, 0, 1], [0.5, 1.25, 0, 2], [0.25, 1, 2, 0]])
    for content in (text("{} {}", header, values=values - 1) for header in ("", "id a b c d\n")):
        np.testing.assert_array_equal(lengthened(read(content, "-1/0/1").dosages).T, values)
        with pytest.warns(mace.InputWarning, match="fraction -0.5, .* read as -1/0/1"):
            np.testing.assert_array_equal(lengthened(read(content).dosages).T, values)
    assert lengthened(read("a -1 0\nb 0.5 1", "-1/0/1").dosages).T.tolist() == [[0, 1], [1.5, 2]]
    for content, message in [
        ("a 2 0\nb 0.5 -1", "line 1 has a call of 2"),
        ("a -1 0\nb 0.5 1.5", "line 2: SNP 2 has the call '1.5': coding = .-1/0/1. takes"),
    ]:
        with pytest.raises(mace.InputError, match=message):
            read(content, "-1/0/1")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text("{} {}", values=DOSAGES - 0.9), "line 1: SNP 1 has the call '-0.53'.* centred"),
        ("a 0.5 1.5\nb 2.1 1", "line 2: SNP 1 has the call '2.1'"),
        ("a 0.5 1.5\nb 1 02", "line 2: SNP 2 has the call '02'"),
        ("a 0.5 1.5\nb 1 inf", "line 2: SNP 2 has the call 'inf'"),
        ("a 0.5 1.5\nb 1 1 0.2", "line 2: there are 3 calls, and 2 SNPs"),
        ("a 0.501.25\nb 1.001.2", "line 2: SNP 2 has the call '1.2'"),
        ("a 0.501.25\nb 1.00", "line 2: there are 1 calls, and 2 SNPs"),
        ("a 0.9 0.1 0 0 0 0\nb 0.33 0.33 0.33 0 0 1", "line 1 .* genotype probabilities"),
        (text("{} {}", values=DOSAGES / 2), "line 1 .* no value is above 1"),
        ("a -1 0 1 1\nb 0.4 -1 0 1", "line 2 has the fraction 0.4, and no value is above 1"),
        ("a -1 -1 -1 1\nb 0.4 2 0 1", "3 cells are -1"),
        ("id f a b c\nx 0.06 0 1 2\ny 0.25 2 1 1", "line 2 .* only the columns f .* further_col"),
        (vcf("DS 0.1 2.5 1"), "line 3: SNP 1:0 needs .* dosage from 0 to 2"),
        (vcf("DS 0.1 1.5"), "line 3: SNP 1:0 needs"),
    ],
)
def test_what_is_no_dosage_is_refused(read, content, message):
    with pytest.raises(mace.InputError, match=message):
        read(content)


def test_a_stray_fraction_is_pointed_out(read):
    content = "a 0 1 2\nb 2 1.5 0\nc 1 1 0"
    with pytest.warns(mace.InputWarning, match="line 2 has the fraction 1.5 among whole calls"):
        read(content)
    with pytest.raises(mace.InputError, match=r"line 2 has the fraction 1\.5, but coding"):
        read(content, "0/1/2")
    assert lengthened(read(content, "dosage").dosages)[1, 1] == 1.5
    inbred = np.column_stack([np.arange(12) % 3 // 2 / 8, np.arange(144).reshape(12, 12) % 3])
    with pytest.warns(mace.InputWarning, match="line 3 .* its column is no SNP"):
        read(text("{} {}", values=inbred))
    with pytest.warns(mace.InputWarning, match="no value is above 1"):
        read(text("{} {}", values=DOSAGES / 2), "dosage")


def test_dosages_that_do_not_fit_are_refused(read, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 0)
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
    with pytest.raises(TooLargeError, match="give whole calls"):
        read(LAYOUTS["raw"])


@pytest.mark.parametrize("form", ["h-inverse", "unsymmetric", "marker-effects"])
def test_each_form_equals_gls_on_a_dense_h(form):
    (model, twin), rng = random_model(2, 1, False, False, None), np.random.default_rng(2)
    genotyped, values = rng.permutation(70)[:25], random_calls(rng, 25, 30)
    values[:, 5:] += (1 - values[:, 5:]) * rng.uniform(0, 0.4, (25, 25))
    rows = np.vstack([np.full(30, NAN), values])
    ids = pl.Series("id", ["uncalled", *(f"a{i}" for i in genotyped)])
    model["genomic"] = {"genotypes": pl.DataFrame(rows).insert_column(0, ids), "tune": True}
    a22 = twin["a"][np.ix_(genotyped, genotyped)]
    twin["a"] = h_matrix(twin["a"], genotyped, vanraden(values, a22, 0.05, True))
    expected, pev = gls(**twin)
    options = {"reliability": "exact"} if form == "h-inverse" else {"tolerance": 1e-12}
    with pytest.warns(mace.InputWarning, match="has no calls|SNPs are dropped"):
        result = mace.blup(in_form(model, form), **options)
    assert_within(in_order(result.breeding_values), expected, 1e-8)
    if form == "h-inverse":
        np.testing.assert_allclose(in_order(result.pev), pev, rtol=1e-8)
