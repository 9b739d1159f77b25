"""Faulty pedigrees: naming the faults, mending them, and the limits of depth."""

import re

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mace
from mace.files.pedigree import read_pedigree

FAULTY = """id,sire,dam,sex,born,note
a,0,0,M,1990,=1+1
b,0,0,F,1990,
c,a,b,M,1995,
c,a,0,M,1995,
d,d,b,F,1996,
,a,b,F,1996,
e,c,a,F,2000,
f,c,e,F,1999,
g,h,0,M,,
h,g,0,M,,
=i,a,b,M,2001,
=i,c,b,M,2001,
"""


def test_all_faults_are_named_in_one_pass(tmp_path):
    (tmp_path / "p").write_text(FAULTY)
    with pytest.raises(mace.InputError) as caught:
        read_pedigree(tmp_path / "p")
    assert str(caught.value).replace(f"{tmp_path / 'p'}, ", "").splitlines()[:-1] == [
        "line 7: the row has no animal's id",
        "lines 4 and 5: animal c has two different sets of parents",
        "lines 12 and 13: animal =i has two different sets of parents",
        "line 6: animal d is its own ancestor, as its sire is d",
        "line 10: animal g is its own ancestor, in the loop g -> h -> g (each the offspring of the "
        "next)",
        "lines 4 and 8: animal a is both a sire and a dam; for selfing, add --selfing",
        "line 9: animal f was born before its dam e",
    ]


@pytest.mark.filterwarnings("ignore:a spreadsheet")
def test_repair_writes_a_mended_copy_and_each_change(example, run):
    (example / "p").write_text(FAULTY)
    assert run("pedigree p --repair --out out").exit_code == 0
    assert pl.read_csv("out/changes.csv").drop("reason").rows() == [
        (5, "c", "dam", None, "b"),
        (6, "d", "sire", "d", None),
        (7, None, None, None, None),
        (8, "e", "dam", "a", None),
        (9, "f", "dam", "e", None),
        (10, "g", "sire", "h", None),
        (12, "'=i", "sire", "a", None),
        (13, "'=i", "sire", "c", None),
    ]
    mended = pl.read_csv("out/pedigree.csv")
    assert mended.filter(animal="c").select("sire", "dam", "sex", "born").row(0) == (
        "a",
        "b",
        "M",
        1995,
    )
    assert run("pedigree out/pedigree.csv").exit_code == 0 and (example / "p").read_text() == FAULTY


@pytest.mark.filterwarnings("ignore::mace.InputWarning")
@given(st.integers(0, 999), st.integers(1, 400), st.sampled_from(["dam", "mgs"]), st.booleans())
def test_any_tangle_is_mended_by_the_listed_changes_alone(seed, n, second, selfing):
    rng = np.random.default_rng(seed)
    frame = pl.DataFrame(
        {
            "animal": range(1, n + 1),
            "sire": rng.integers(0, n + 2, n),
            second: rng.integers(0, n + 2, n),
        }
    )
    result = mace.pedigree(frame, repair=True, selfing=selfing)
    expected = {
        (str(row["animal"]), name): str(row[name])
        for row in frame.to_dicts()
        for name in ("sire", second)
        if row[name]
    }
    for animal, column, was in result.changes.select("animal", "column", "was").rows():
        assert expected.pop((animal, column)) == was
    rows = result.table.to_dicts()
    assert {
        (row["animal"], name): row[name]
        for row in rows
        for name in ("sire", second)
        if row.get(name)
    } == expected
    assert mace.pedigree(result.table, repair=True, selfing=selfing).changes.is_empty()


def test_merged_rows_list_their_changes_by_row_and_then_by_column():
    rows = [("a", "s", "d"), ("b", None, None), ("a", "t", "e"), ("b", "s", "d"), ("c", "s", None)]
    frame = pl.DataFrame(rows, ["animal", "sire", "dam"], orient="row")
    result = mace.pedigree(frame, repair=True)
    assert result.changes.drop("reason").rows() == [
        (0, "a", "sire", "s", None),
        (0, "a", "dam", "d", None),
        (1, "b", "sire", None, "s"),
        (1, "b", "dam", None, "d"),
        (2, "a", "sire", "t", None),
        (2, "a", "dam", "e", None),
    ]
    mended = result.table.sort("animal").select("animal", "sire", "dam").head(3)
    assert mended.rows() == [("a", None, None), ("b", "s", "d"), ("c", "s", None)]


def test_the_one_link_that_closes_many_loops_is_the_one_cut():
    """Full sibs are mated for 15 generations, and the first bull is given the last as his sire."""
    sire = [31, 0, *np.repeat(np.arange(1, 31, 2), 2)]
    frame = pl.DataFrame(
        {"animal": range(1, 33), "sire": sire, "dam": [0, 0, *np.add(sire[2:], 1)]}
    )
    changes = mace.pedigree(frame.sample(fraction=1, shuffle=True, seed=1), repair=True).changes
    assert changes.select("animal", "was").rows() == [("1", "31")]


def test_selfing_is_allowed_on_request():
    frame = pl.DataFrame({"animal": ["b"], "sire": ["a"], "dam": ["a"]})
    with pytest.raises(mace.InputError, match="row 0: animal a is both a sire and a dam"):
        mace.pedigree(frame)
    assert mace.pedigree(frame, selfing=True).table["inbreeding"].to_list() == [0, 0.5]


def test_swapped_columns_show_in_the_recorded_sexes():
    frame = pl.DataFrame(
        {"animal": ["c", "she"], "sire": ["she", ""], "dam": "", "sex": ["M", "F"]}
    )
    with pytest.warns(mace.InputWarning, match="the sire she of animal c is recorded as the other"):
        mace.pedigree(frame)


DEEP = 100_000


def chain(dam):
    return pl.DataFrame({"animal": range(1, DEEP + 1), "sire": range(2, DEEP + 2), "dam": dam})


@pytest.mark.filterwarnings("ignore:.*is negative")
def test_a_very_deep_chain_is_sorted_and_solved():
    frame = chain(-np.arange(1, DEEP + 1))
    assert mace.pedigree(frame).summary["most_generations"] == DEEP
    proofs = pl.DataFrame({"animal": [1, DEEP], "country": "K", "edc": 7, "drp": [1, -1]})
    parameters = pl.DataFrame({"country": ["K"], "sire_sd": 1, "h2": 0.5, "K": 1})
    assert mace.solve(frame, proofs, parameters).international["K"][0] == pytest.approx(0.5)
    with pytest.raises(mace.InputError, match="100,000 generations to trace for reliabilities"):
        mace.solve(frame, proofs, parameters, reliability="exact")


@pytest.mark.filterwarnings("ignore:.*is negative")
def test_a_very_deep_chain_of_related_mates_is_refused():
    with pytest.raises(mace.InputError, match="may be related, and the limit is 10,000"):
        mace.pedigree(chain(-1))


def test_a_very_long_loop_is_named_briefly_and_cut_once():
    frame = chain(0).with_columns(pl.col("sire").replace(DEEP + 1, 1))
    with pytest.raises(mace.InputError, match="99,989 more") as caught:
        read_pedigree(frame)
    assert len(str(caught.value)) < 400
    assert len(mace.pedigree(frame, repair=True).changes) == 1


@pytest.mark.parametrize(
    "file", ["hinterwald/pedigree_with_errors.csv", "vispedigree/loop_ped.csv"]
)
def test_real_faulty_pedigrees_name_their_loops_and_run_after_repair(outside, file, tmp_path):
    with pytest.raises(mace.InputError) as caught:
        read_pedigree(outside / file)
    assert re.search(r"line \d+: animal \w+ is its own ancestor", str(caught.value))
    mended = mace.pedigree(outside / file, repair=True, out=tmp_path / "out")
    assert mace.pedigree(tmp_path / "out" / "pedigree.csv").summary == mended.summary | {
        "parents_without_a_row": 0
    }


def test_a_cut_parent_uncovers_the_rows_mgs_and_group():
    rows = [("e", "a", "e", "x", "g"), ("d", "d", "b", "x", "h"), ("f", "a", "f", "f", "g")]
    frame = pl.DataFrame(rows, ["animal", "sire", "dam", "mgs", "sire_group"], orient="row")
    result = mace.pedigree(frame.with_columns(pl.lit(1).alias("self")), repair=True)
    table = result.table.filter(pl.col("self").is_not_null())
    assert table["animal", "mgs", "sire_group"].rows() == [
        ("e", "x", None),
        ("d", None, "h"),
        ("f", None, None),
    ]
    assert len(result.changes) == 4
