"""Files as people save them give the clean file's result."""

import gzip
import io
import re
from functools import cache
from pathlib import Path

import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

import mace
from mace.files.pedigree import read_pedigree
from mace.options.reading import Reading
from tests.mace.example import FILES, NUMBERED, by_line, edit, parents_by_id, rewrite, solved

EVERY_FILE = (*FILES, "milk.csv")


def workbook(text):
    """With numbers as numbers, as a spreadsheet stores them."""
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"strings_to_numbers": True}) as book:
        sheet = book.add_worksheet()
        for row, line in enumerate(text.splitlines()):
            sheet.write_row(row, 0, line.split(","))
    return content.getvalue()


def parquet(text):
    pl.read_csv(text.encode()).write_parquet(content := io.BytesIO())
    return content.getvalue()


def shuffled(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *rows[::-1]])


def as_r_writes(text, separator, corner):
    def cell(value):
        return value if re.fullmatch(r"-?[\d.]+", value) else f'"{value}"' if value else "NA"

    header, *rows = (separator.join(map(cell, line.split(","))) for line in text.splitlines())
    return "\n".join(
        [corner + header, *(f'"{k}"{separator}{row}' for k, row in enumerate(rows, 1))]
    )


FORMS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without its mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: f"Société\n{text}".encode("cp1252"),
    "xlsx": workbook,
    "xlsx with a title": lambda text: workbook(f"Run of March\n\n{text}"),
    "parquet": parquet,
    "upper case": lambda text: text.replace(text.split()[0], text.split()[0].upper()),
    "header twice": lambda text: text + text.split()[0],
    "dots": by_line(lambda cells: ",".join(cell or "." for cell in cells)),
    "gzip": lambda text: gzip.compress(text.encode()),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": by_line("\t".join),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "spaces": by_line(lambda cells: "   ".join(cell or "0" for cell in cells)),
    "padded": by_line(" , ".join),
    "quoted": by_line(lambda cells: ",".join(f'"{cell}"' for cell in cells)),
    "NA": by_line(lambda cells: ",".join(cell or "NA" for cell in cells)),
    "further column": by_line(lambda cells: ",".join([*cells, '"a, ""b"""'])),
    "trailing separator": by_line(lambda cells: ",".join([*cells, ""])),
    "columns reversed": by_line(lambda cells: ",".join(cells[::-1])),
    "rows reversed": shuffled,
    "title and blank rows": lambda text: (
        "Run of March, by country\n\n" + text.replace("\n", "\n,,\n")
    ),
    "write.table": lambda text: as_r_writes(text, " ", ""),
    "write.csv": lambda text: as_r_writes(text, ",", '"",'),
    "comments": lambda text: (
        f"# {text.split()[0]} follow\n" * 40 + text.replace("\n", "\n# a, b\n")
    ),
    "header as a comment": lambda text: f"# of March\n# {text}",
    "unicode minus": lambda text: text.replace("-", "\N{MINUS SIGN}"),
    "stars": by_line(lambda cells: ",".join(cell or "*" for cell in cells)),
    "other names": lambda text: text.replace("animal", "ID").replace(
        "sire,dam", "Father_ID,MOTHER"
    ),
}


solved_once = cache(solved)  # every test gets the same example


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize("file", EVERY_FILE)
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_file(example, file, form):
    clean, changed = solved_once(file), FORMS[form](Path(file).read_text())
    Path(file).write_bytes(changed if isinstance(changed, bytes) else changed.encode())
    assert_frame_equal(solved(file), clean, rel_tol=1e-10)


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
def test_data_frames(example, read):
    assert_frame_equal(
        mace.solve(*map(read, FILES)).international, mace.solve(*FILES).international
    )


def test_one_triangle_of_correlations_is_enough(example):
    clean = solved()
    Path("parameters.csv").write_text(Path("parameters.csv").read_text().replace("1,0.91", "1,"))
    assert_frame_equal(solved(), clean)


def test_a_comma_that_may_mark_thousands_is_refused(example):
    Path("proofs.csv").write_text("animal\tcountry\tedc\tdrp\nElm\tNLD\t1,200\t3\n")
    with pytest.raises(mace.InputError, match="line 2: edc '1,200' of animal Elm may be a decimal"):
        solved()


@pytest.mark.filterwarnings("ignore:.*is negative")
def test_ids_are_text_and_parents_need_no_row(tmp_path):
    path = tmp_path / "p.csv"
    path.write_text("animal,sire,dam\n007,7,-3\n7,276000812345678,0\n007,7,-3\nÅsa,NA,.\n", "utf-8")
    pedigree = read_pedigree(path)
    assert (pedigree.parents < range(5)).all()
    assert pedigree.ids.gather(pedigree.listed).to_list() == [
        "007",
        "7",
        "Åsa",
        "276000812345678",
        "-3",
    ]
    assert parents_by_id(pedigree)["007"] == ("7", "-3")
    assert parents_by_id(pedigree)["7"] == ("276000812345678", None)


def test_a_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "p.csv").write_text("animal,sire,dam\nÅsa,0,0\n", "cp1252")
    with pytest.warns(mace.InputWarning, match="line 2: not UTF-8"):
        assert read_pedigree(tmp_path / "p.csv").ids.to_list() == ["Åsa"]


def test_whole_ids_that_pandas_made_floats(tmp_path):
    frame = pd.DataFrame({"animal": [1, 2], "sire": [None, 1], "dam": [None, None]})
    assert parents_by_id(read_pedigree(frame)) == {"1": (None, None), "2": ("1", None)}
    frame.to_csv(tmp_path / "p.csv", index=False)
    assert parents_by_id(read_pedigree(tmp_path / "p.csv")) == {"1": (None, None), "2": ("1", None)}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"animal,sire,dam\n", "no rows"),
        (b"1,0,0,7\n2,1,0,7\n", "has no header"),
        (b"Tier,Mutter,Vater\n1,0,0\n2,1,0\n", "no column 'animal'.*--columns"),
        (b"animal,sire,sire,dam\n1,2,3,4\n", "keep one"),
        (b"PK\x03\x04\0\0", "not plain text"),
        (gzip.compress(b"animal,sire,dam\n1,0,0\n", mtime=0)[:-9], "damaged gzip"),
    ],
)
def test_files_that_hold_no_pedigree(tmp_path, content, message):
    (tmp_path / "p.csv").write_bytes(content)
    with pytest.raises(mace.InputError, match=message):
        read_pedigree(tmp_path / "p.csv")


@pytest.mark.parametrize("triangle", ["1\nCAN,17.5,0.37,0.91,1", ",0.91\nCAN,17.5,0.37"])
def test_short_rows_of_a_triangle(example, triangle):
    clean = solved()
    Path("parameters.csv").write_text(f"country,sire_sd,h2,NLD,CAN\nNLD,9.0,0.5,{triangle}\n")
    assert_frame_equal(solved(), clean)


def test_a_workbook_keeps_15_digits_and_refuses_more(tmp_path):
    (tmp_path / "p").write_bytes(workbook("id,sire,dam\n276000812345678,0,0"))
    assert read_pedigree(tmp_path / "p").ids.to_list() == ["276000812345678"]
    (tmp_path / "p").write_bytes(workbook("id,sire,dam\n2760008123456789,0,0"))
    with pytest.raises(mace.InputError, match=r"line 2: .* has lost its digits"):
        read_pedigree(tmp_path / "p")


@pytest.mark.filterwarnings("ignore:.*counts as an animal")
def test_groups_in_the_parents_columns(tmp_path):
    (tmp_path / "p").write_text("id,sire,dam\n-1,0,0\na,-1,-3\nb,a,-3\n")
    assert len(read_pedigree(tmp_path / "p").ids) == 4
    table = mace.pedigree(tmp_path / "p", group_prefix="-").table
    assert table[:, :5].rows() == [("a", None, None, "-1", "-3"), ("b", "a", None, None, "-3")]
    with pytest.raises(mace.InputError, match="line 3: animal 'a' begins as a group does"):
        mace.pedigree(tmp_path / "p", group_prefix="a")


def test_few_matching_ids_are_pointed_out(example):
    rewrite("proofs.csv", lambda text: text.replace("\n", "\n0").removesuffix("0"))
    with pytest.warns(mace.InputWarning, match="So few match"):
        solved()


def test_a_file_too_large_for_the_memory_is_refused_early(tmp_path, monkeypatch):
    monkeypatch.setattr("mace.files.tables.text._CHUNK", 100)
    monkeypatch.setattr("mace.files.tables.text.available_memory", lambda: 8000)
    (tmp_path / "p").write_bytes(gzip.compress(b"id,sire,dam\n" + b"1,0,0\n" * 1000))
    with pytest.raises(mace.InputError, match="the most that the free memory can read"):
        read_pedigree(tmp_path / "p")


@pytest.mark.filterwarnings("ignore:.*no header")
@pytest.mark.parametrize(
    ("file", "rows"),
    [
        ("holstein/pedigree_cows.csv", 6547),
        ("salmon/pedigree.csv", 1561),
        ("blupf90/pedigree3.txt", 15),
        ("vispedigree/big_family_size_ped.csv.gz", 178_421),
    ],
)
def test_real_pedigrees_as_they_stand(outside, file, rows):
    assert read_pedigree(outside / file).n_rows == rows


def test_blupf90s_own_files(outside):
    folder = outside / "blupf90"
    model = {
        "pedigree": folder / "pedigree3.txt",
        "data": folder / "data3.txt",
        "columns": "animal,sire,dam",
        "traits": [1],
        "residual": [[2.0]],
        "inbreeding": False,
        "fixed": {"classes": [2, 3], "covariates": [4]},
        "genetic": {"columns": [5], "covariance": [[0.5]]},
    }
    lines = (folder / "solutions").read_text().splitlines()[-15:]
    expected = {line.split()[2]: float(line.split()[3]) for line in lines}
    assert dict(mace.blup(model).breeding_values.rows()) == pytest.approx(expected, abs=2e-6)
    genomic = {"genotypes": folder / "snp4.txt", "cross_reference": folder / "snp4index.txt"}
    assert mace.blup(model | {"genomic": genomic}).run["genomic"]["genotyped"] == 8


def test_an_accent_is_the_same_however_it_was_typed(tmp_path):
    (tmp_path / "p").write_text("id,sire,dam\n\u00c5sa,0,0\nb,0,A\u030asa\n", "utf-8")
    assert read_pedigree(tmp_path / "p").ids.to_list() == ["\u00c5sa", "b"]


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("pedigree.csv", "Fir,Cedar", "Fir,0Cedar", "animals '0Cedar' and 'Cedar'"),
        ("pedigree.csv", "young", "Young", "groups 'Young' and 'young'"),
        ("milk.csv", ",A,", ",a,", "levels of herd 'a' and 'A'"),
    ],
)
def test_names_that_look_alike_are_pointed_out(example, file, old, new, message):
    edit(file, old, new)
    with pytest.warns(mace.InputWarning, match=message):
        solved(file)


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#DIV/0!", "*", "<NA>"])
def test_a_missing_class_is_no_level(example, cell):
    text = Path("milk.csv").read_text()
    rewrite("milk.csv", lambda text: text.replace("Clover,A,1,201\n", ""))
    without = solved("milk.csv")
    Path("milk.csv").write_text(text.replace(",A,", f",{cell},", 1))
    with pytest.warns(mace.InputWarning, match=r"line 2: herd .*1 such line\) is missing"):
        assert_frame_equal(solved("milk.csv"), without)


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        (
            "pedigree.csv",
            "id,sire,dam,sex\nc,a,b,M\nid,dam,sire,sex\nd,b,a,M",
            "line 3 is a second header",
        ),
        ("pedigree.csv", "Stammbaum;;\nTier;Mutter;Vater\nc;b;a", "no column 'animal'"),
        (
            "proofs.csv",
            "animal;country;edc;drp\nElm;NLD;1.200;3,5",
            "edc '1.200' .* may be a decimal",
        ),
        (
            "proofs.csv",
            "animal;country;edc;drp\nElm;NLD;1,200;3.5",
            "edc '1,200' .* may be a decimal",
        ),
    ],
)
def test_what_could_be_read_two_ways_is_refused(example, file, text, message):
    Path(file).write_text(text)
    with pytest.raises(mace.InputError, match=message):
        solved()


def test_an_upper_triangle_between_blanks(example):
    clean = solved()
    Path("parameters.csv").write_text(
        "country sire_sd h2 NLD CAN\nNLD 9 0.5 1 0.91\nCAN 17.5 0.37   1"
    )
    assert_frame_equal(solved(), clean)


def test_a_workbooks_hidden_sheets_and_error_cells(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "p.xlsx") as book:
        hidden, sheet = book.add_worksheet(), book.add_worksheet()
        hidden.write(0, 0, "old")
        sheet.activate()
        hidden.hide()
        sheet.write_row(0, 0, ["id", "sire", "dam"])
        sheet.write_row(1, 0, [3, 0, 2])
        sheet.write_formula(1, 1, "=1/0", value="#DIV/0!")
    with pytest.warns(mace.InputWarning, match="the cells B2 hold errors"):
        assert set(read_pedigree(tmp_path / "p.xlsx").ids) == {"2", "3"}


def test_parquet_with_numbered_columns_or_rounded_ids(tmp_path):
    pl.DataFrame({"0": [7], "1": [8.0], "2": [0]}).write_parquet(tmp_path / "p")
    assert set(read_pedigree(tmp_path / "p", Reading(NUMBERED)).ids) == {"7", "8"}
    pl.DataFrame({"id": [7], "sire": [9123456789012345.0], "dam": [0]}).write_parquet(
        tmp_path / "p"
    )
    with pytest.raises(mace.InputError, match="has lost its digits"):
        read_pedigree(tmp_path / "p")
