"""Ids, dates, sexes and cells as other programs save them."""

import re
import zipfile
from decimal import Decimal
from pathlib import Path

import polars as pl
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

import mace

pytestmark = pytest.mark.filterwarnings("error::mace.InputWarning")


def links(source, **options):
    return mace.pedigree(source, **options).table.select("animal", "sire", "dam").rows()


@pytest.fixture
def text(tmp_path):
    def write(content, name="p"):
        (tmp_path / name).write_text(content.replace("|", "\n"), "utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("content", "last"),
    [
        ("animal,dam|a,0|b,a", ("b", None, "a")),
        ("animal,sire,sex|a,0,M|b,a,M", ("b", "a", None)),
        ("id,sire,dam|1e+05,0,0|2,100000,1.2e+07", ("2", "100000", "12000000")),
        ("id,sire,dam|123000001,0,0|1.23e+08,0,0|2,123000000,0", ("2", "123000000", None)),
        ("id,dam,generation|1,0,0|2,1,1", ("2", None, "1")),
        ("born,id,sire,dam|2019,a,0,0|########,b,a,0", ("b", "a", None)),
        ('"id" "sire" "dam"|"a" "a" "0" "0"|"b" "b" "a" "0"', ("b", "a", None)),
        ("id;sire;dam|1,00;0;0|2;1,0;0,00", ("2", "1", None)),
        ("id,sire,dam|#1,0,0|# note|2,#1,0", ("2", "#1", None)),
        ("#id sire dam|1 0 0|# two of them|2 1 0", ("2", "1", None)),
    ],
)
def test_what_is_read(text, content, last):
    assert links(text(content))[-1] == last


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,sire,dam|2.76001e+14,0,0", "has lost its digits"),
        ("id,sire,dam|5,2.76e+14,0|6,276000000000002,0", "has lost its digits"),
        ("id,sire,dam|9123456789012345.0,0,0", "has lost its digits"),
        ("id sire dam|1 a 0 0|2 b a 0", "row.names = FALSE"),
        ("id,sire,Mutter|a,0,0|b,0,a", "needs a column dam"),
        ("id,sire,dam,born|a,0,0,3 March 2021|b,a,0,11JAN2018", "born before its sire"),
        ('id,sire,dam,born|a,0,0,03-Mar-2021|b,a,0,"Okt. 11, 2018"', "born before its sire"),
    ],
)
def test_what_is_refused(text, content, message):
    with pytest.raises(mace.InputError, match=message):
        links(text(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,sire,Mutter|a,0,x", "every dam is unknown. If they are in Mutter"),
        ("id,sire,dam|a,0,0|#b,a,0|c,a,0", "line 3 begins with # and is skipped"),
        ("note,id,sire,dam|,a,0,0|# check,b,a,0|,c,a,0", "line 3 begins with #"),
        ("id,sire,dam|3,1,2 # twin", "dam '2 # twin' .* counts as an id"),
        ("id,sire,dam,sex|a,0,0,2|b,a,0,1", "the sire a of animal b is recorded as the other"),
        ("id,sire,dam,sex|a,0,0,0|b,a,0,1", "line 2: sex '0' .* is not understood"),
        ("id,sire,dam,born|a,0,0,|b,a,0,3-Mar-21", "line 3: birth_year .* is not understood"),
    ],
)
def test_what_is_warned_of(text, content, message):
    with pytest.warns(mace.InputWarning, match=message):
        links(text(content))


def test_one_id_in_two_families_is_refused(text):
    assert len(links(text("f\t1 0 0 1 -9|g  2 1 0 2 -9", "p.fam"))) == 2
    with pytest.raises(mace.InputError, match="line 2: animal '1' is in two families"):
        links(text("f 1 0 0 1 -9|g 1 0 0 1 -9", "p.fam"))


@pytest.mark.parametrize(
    "content", ['"","x"|"1","Fir"|"2","Elm"', '"x"|"1" "Fir"|"2" "Elm"', "# two|Fir|Elm"]
)
def test_lists_of_animals(example, text, content):
    assert mace.a22("pedigree.csv", text(content)).ids.to_list() == ["Fir", "Elm"]


def test_levels_saved_as_decimals(example):
    clean = mace.blup("model.toml")
    Path("milk.csv").write_text(Path("milk.csv").read_text().replace("A,2,", "A,2.0,"))
    assert_frame_equal(mace.blup("model.toml").effects, clean.effects)


@pytest.mark.parametrize("kind", [pl.Binary, pl.Decimal(20, 2), pl.Decimal(38, 10)])
def test_parquets_binary_and_decimal_columns(tmp_path, kind):
    frame = pl.DataFrame({"animal": ["10", "20"], "sire": ["0", "10"], "dam": [None, "3"]})
    frame.cast(kind).with_columns(more=[1, 2]).write_parquet(tmp_path / "p")
    assert links(tmp_path / "p") == links(frame)
    assert links(frame.to_pandas().map(Decimal, na_action="ignore")) == links(frame)
    with pytest.raises(mace.InputError, match="row 0: dam is of the type List"):
        links(frame.with_columns(dam=[1, 2]))


def workbook(path, fill):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.merge_range("A1:D1", "Herd book")
        for row, cells in enumerate(["id sire dam note", "a S", "b", "c"], 1):
            sheet.write_row(row, 0, cells.split())
        fill(sheet)
        other = book.add_worksheet()
        other.write_formula("A1", "=1/0", value="#DIV/0!")
        other.hide()
    return path


def test_merged_cells(tmp_path):
    file = workbook(tmp_path / "p.xlsx", lambda sheet: sheet.merge_range("B4:B5", "T"))
    assert links(file)[-2:] == [("b", "T", None), ("c", "T", None)]
    with pytest.raises(mace.InputError, match="line 4: dam is merged"):
        links(workbook(file, lambda sheet: sheet.merge_range("B4:C4", "T")))


def test_an_ods_file_is_read_and_warns_of_merged_cells(tmp_path):
    def saved(span):
        rows = [("animal", "sire", "dam"), ("a", "S", "D"), ("b", "S", "D")]
        cell = '<table:table-cell office:value-type="string"{}><text:p>{}</text:p>'
        cell += "</table:table-cell>"
        lines = ("".join(cell.format(span * (each == "a"), each) for each in row) for row in rows)
        table = "".join(f"<table:table-row>{line}</table:table-row>" for line in lines)
        with zipfile.ZipFile(tmp_path / "p.ods", "w") as file:
            file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            file.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
            file.writestr("content.xml", f'<table:table table:name="one">{table}</table:table>')
        return tmp_path / "p.ods"

    assert links(saved(""))[-2:] == [("a", "S", "D"), ("b", "S", "D")]
    with pytest.warns(mace.InputWarning, match="has merged cells"):
        links(saved(' table:number-rows-spanned="2"'))


@pytest.mark.parametrize("stored", [b"<v>0</v>", b"<v />", b""])
def test_a_formula_counts_only_with_its_value(tmp_path, stored):
    def with_formula(cell, **value):
        source = workbook(tmp_path / "a.xlsx", lambda s: s.write_formula(cell, "=B3", **value))
        with zipfile.ZipFile(source) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(name, re.sub(b"</f><v>0</v>", b"</f>" + stored, old.read(name)))
        return tmp_path / "b.xlsx"

    assert ("b", "S", None) in links(with_formula("B4", value="S"))
    assert len(links(with_formula("D4"))) == 4
    with pytest.raises(mace.InputError, match="without a stored value, in cell B4"):
        links(with_formula("B4"))


def test_the_home_folder_in_paths(example, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(example))
    (example / "away").mkdir()
    monkeypatch.chdir("away")
    model = (example / "single-step.toml").read_text()
    Path("m.toml").write_text(re.sub(r'"(\w+\.(csv|txt))"', r'"~/\1"', model))
    mace.blup("m.toml", out="~/blup")
    mace.a22("~/pedigree.csv", "~/selected.txt", out="~/a22")
    assert (example / "blup/run.json").exists() and (example / "a22/ids.csv").exists()
    with pytest.raises(mace.InputError, match="is an input of this run"):
        mace.pedigree("~/pedigree.csv", out=example)
