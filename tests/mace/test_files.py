"""Files as people save them give the clean file's result."""

import gzip
import re
from pathlib import Path

import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mace
from mace.files.pedigree import read_pedigree

FILES = ("pedigree.csv", "proofs.csv", "parameters.csv")


def by_line(change):
    return lambda text: "".join(change(line.split(",")) + "\n" for line in text.splitlines())


def shuffled(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *rows[::-1]])


FORMS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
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
    "other names": lambda text: text.replace("animal", "ID").replace(
        "sire,dam", "Father_ID,MOTHER"
    ),
}


def solved():
    return mace.solve(*FILES).international.select("animal", "NLD", "CAN").sort("animal")


@pytest.mark.parametrize("file", FILES)
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_file(example, file, form):
    clean, changed = solved(), FORMS[form](Path(file).read_text())
    Path(file).write_bytes(changed if isinstance(changed, bytes) else changed.encode())
    assert_frame_equal(solved(), clean, rel_tol=1e-10)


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


def parents_by_id(pedigree):
    ids = [*pedigree.ids, None]
    return {ids[i]: (ids[s], ids[d]) for i, (s, d) in enumerate(pedigree.parents.T)}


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
    with pytest.raises(
        mace.InputError, match=r"line 3: sire '1\.0' of animal 2 was saved as a decimal"
    ):
        read_pedigree(tmp_path / "p.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"animal,sire,dam\n", "no rows"),
        (b"1,0,0\n2,1,0\n", "has no header"),
        (b"animal,sire,sire,dam\n1,2,3,4\n", "keep one"),
        (b"PK\x03\x04\0\0", "not plain text"),
        (gzip.compress(b"animal,sire,dam\n1,0,0\n")[:-9], "damaged gzip"),
    ],
)
def test_files_that_hold_no_pedigree(tmp_path, content, message):
    (tmp_path / "p.csv").write_bytes(content)
    with pytest.raises(mace.InputError, match=message):
        read_pedigree(tmp_path / "p.csv")


def test_an_animal_that_is_sire_and_dam_is_named():
    frame = pl.DataFrame({"animal": ["b", "c"], "sire": ["a", ""], "dam": ["", "a"]})
    with pytest.warns(mace.InputWarning, match=r"both a sire and a dam \(a\)"):
        read_pedigree(frame)


def test_a_very_deep_chain_sorts_and_its_loop_is_named_briefly():
    n = 100_000
    frame = pl.DataFrame({"animal": range(1, n + 1), "sire": range(2, n + 2), "dam": 0})
    assert (read_pedigree(frame).parents[0] == range(-1, n)).all()
    with pytest.raises(mace.InputError, match="99,989 more") as caught:
        read_pedigree(frame.with_columns(pl.col("sire").replace(n + 1, 1)))
    assert len(str(caught.value)) < 400


@pytest.mark.parametrize("file", ["hinterwald/*.csv*", "vispedigree/loop_ped.csv"])
def test_real_faulty_pedigrees_name_their_loops(outside, file):
    with pytest.raises(mace.InputError) as caught:
        read_pedigree(next(outside.glob(file)))
    assert re.search(r"line \d+: animal \w+ is its own ancestor", str(caught.value))
