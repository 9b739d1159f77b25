"""A user's matrix in every form that is read, and the faults that are refused by id."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import io, sparse

import mace
from mace.files.related import read_related

NAMED, NUMBERED = ["cow", "b2", "ox", "d4", "e5", "f6"], ["11", "2", "30", "4", "5", "6"]


def matrix(n):
    root = np.random.default_rng(n).normal(size=(n, 3 * n))
    return (root @ root.T / n).astype("f").astype("d")


def text(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def triplets(k, ids, chosen=lambda i, j: i >= j):
    return [(ids[i], ids[j], k[i, j]) for i, j in np.ndindex(k.shape) if chosen(i, j)]


def with_ids(k, ids):
    return [[name, *row] for name, row in zip(ids, k, strict=True)]


def numbers(k, first=1):
    return range(first, first + len(k))


def gcta(k, ids, folder, suffix):
    (folder / "k.grm.id").write_text(text((("family", each) for each in ids), "\t"))
    path = folder / f"k.grm.{suffix}"
    if suffix == "bin":
        path.write_bytes(k[np.tril_indices(len(k))].astype("<f4").tobytes())
    elif suffix == "gz":
        rows = [(i, j, 5000, value) for i, j, value in triplets(k, numbers(k))]
        path.write_bytes(gzip.compress(text(rows, "\t").encode()))
    else:
        path.write_text(text(triplets(k, numbers(k, 0)), "\t"))
    return path, None


def saved(save, name):
    def write(k, ids, folder):
        save(folder / name, k)
        (folder / "ids.txt").write_text("\n".join(ids))
        return folder / name, folder / "ids.txt"

    return write


def as_text(make, needs_ids=False):
    def write(k, ids, folder):
        (folder / "k.txt").write_text(make(k, ids))
        return folder / "k.txt", ids if needs_ids else None

    return write


FORMS = {
    "BLUPF90": as_text(lambda k, ids: text(triplets(k, ids), " ")),
    "upper": as_text(lambda k, ids: text([("i", "j", "x"), *triplets(k, ids, int.__le__)])),
    "both": as_text(lambda k, ids: text([("i", "j", "x"), *triplets(k, ids, lambda i, j: True)])),
    "either": as_text(
        lambda k, ids: text(triplets(k, ids, lambda i, j: i == j or (i > j) == (i + j) % 2))
    ),
    "ASReml": as_text(lambda k, _: "!LDET -1.2\n" + text(triplets(k, numbers(k)), " "), True),
    "square": as_text(lambda k, ids: text([["id", *ids], *with_ids(k, ids)])),
    "write.csv": as_text(lambda k, ids: text([['""', *ids], *with_ids(k, ids)])),
    "write.table": as_text(lambda k, ids: text([ids, *with_ids(k, ids)], " ")),
    "columns turned": as_text(lambda k, ids: text([["", *ids[::-1]], *with_ids(k[:, ::-1], ids)])),
    "header alone": as_text(lambda k, ids: text([ids, *k], "\t")),
    "column alone": as_text(lambda k, ids: text(with_ids(k, ids), " ")),
    "bare": as_text(lambda k, _: text(k, " "), True),
    "half empty": as_text(
        lambda k, ids: text(
            [["", *ids], *with_ids(np.where(np.tri(len(k)), k.astype(str), ""), ids)]
        )
    ),
    "short rows": as_text(
        lambda k, ids: text([["", *ids], *(row[: i + 2] for i, row in enumerate(with_ids(k, ids)))])
    ),
    "bare short rows": as_text(lambda k, _: text((r[: i + 1] for i, r in enumerate(k)), " "), True),
    "triangle below a header": as_text(
        lambda k, ids: text([ids, *np.where(np.tri(len(k)), k.astype(str), "")])
    ),
    "R without names": as_text(
        lambda k, _: text([["", *(f"V{i}" for i in numbers(k))], *with_ids(k, numbers(k))]), True
    ),
    "to_csv without names": as_text(lambda k, _: pd.DataFrame(k).to_csv(), True),
    "to_csv without an index": as_text(lambda k, _: pd.DataFrame(k).to_csv(index=False), True),
    "Fortran": as_text(
        lambda k, ids: text(
            [(i, j, f"{x:.16E}".replace("E", "D")) for i, j, x in triplets(k, ids)], " "
        )
    ),
    "named columns": as_text(
        lambda k, ids: text(
            [("value", "row", "note", "column"), *((x, i, "-", j) for i, j, x in triplets(k, ids))]
        )
    ),
    "triplets beside their ids": as_text(lambda k, ids: text(triplets(k, ids)), True),
    "pandas with an index alone": lambda k, ids, _: (pd.DataFrame(k, ids), None),
    "Matrix Market": saved(lambda path, k: io.mmwrite(path, sparse.coo_array(k)), "k.mtx"),
    "NumPy": saved(np.save, "k.npy"),
    "GCTA": lambda k, ids, folder: gcta(k, ids, folder, "bin"),
    "GCTA's prefix": lambda k, ids, folder: (gcta(k, ids, folder, "bin")[0].parent / "k", None),
    "GCTA's text": lambda k, ids, folder: gcta(k, ids, folder, "gz"),
    "GCTA's sparse": lambda k, ids, folder: gcta(k, ids, folder, "sp"),
    "array": lambda k, ids, _: (k, ids),
    "SciPy": lambda k, ids, _: (sparse.tril(sparse.csr_matrix(k)), np.array(ids)),
    "pandas": lambda k, ids, _: (pd.DataFrame(k, ids, ids), None),
    "polars": lambda k, ids, _: (pl.DataFrame(k, ids), None),
    "polars triplets": lambda k, ids, _: (pl.DataFrame(triplets(k, ids), orient="row"), None),
    "pandas triplets": lambda k, ids, _: (pd.DataFrame(triplets(k, ids)), None),
}


@pytest.mark.parametrize("n", [2, 3, 4, 6])
@pytest.mark.parametrize("ids", [NAMED, NUMBERED], ids=["named", "numbered"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_matrix(tmp_path, form, ids, n):
    k, ids = matrix(n), ids[:n]
    _, found, values = read_related(*FORMS[form](k, ids, tmp_path), "K")
    order = [found.to_list().index(each) for each in ids]
    assert len(found) == n
    np.testing.assert_allclose(sparse.csr_array(values).toarray()[np.ix_(order, order)], k)


def model(relationship, ids=NAMED):
    data = pl.DataFrame({"id": ids[:4] * 2, "y": [1.0, 3.0, 2.0, 7.0, 2.0, 5.0, 1.0, 6.0]})
    genetic = {"columns": ["id"], "covariance": 1.0, "relationship": relationship}
    return {"data": data, "traits": ["y"], "residual": 1.0, "genetic": genetic}


def changed(*entries):
    k = np.eye(6)
    for i, j, value in entries:
        k[i, j] = value
    return k


@pytest.mark.parametrize("key", ["matrix", "inverse"])
@pytest.mark.parametrize(
    ("k", "message"),
    [
        (changed((1, 2, 0.5), (2, 1, 0.4)), "not symmetric.*0.4 for ox with b2"),
        (changed((1, 2, 0.5), (2, 1, 0.5), (4, 0, 0.3)), "not symmetric.*e5 with cow"),
        (changed((1, 4, 1.2), (4, 1, 1.2)), "not positive semidefinite.*entries of b2, e5:"),
        (changed((3, 3, -1)), "not positive semidefinite.*entries of d4:"),
        (changed((3, 1, np.nan)), "nan for d4 with b2"),
        (np.zeros((6, 6)), "no positive number"),
        (np.eye(5), "5 rows, and there are 6 ids"),
        (np.ones((6, 5)), "square matrix"),
    ],
)
def test_a_faulty_matrix_is_refused(key, k, message):
    with pytest.raises(mace.InputError, match=message):
        mace.blup(model({key: k, "ids": NAMED}))


@pytest.mark.parametrize("key", ["matrix", "inverse"])
@pytest.mark.parametrize("n", [400, 20_000])
def test_a_large_sparse_one_is_refused_by_id_too(key, n):
    k = sparse.eye_array(n, format="lil")
    k[7, 300] = k[300, 7] = 1.5
    ids = [*NAMED, *(f"x{i}" for i in range(6, n))]
    with pytest.raises(mace.InputError, match=r"not positive.* x(7|300)\b"):
        mace.blup(model({key: k, "ids": ids}))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a a 1\nb b 1\nb a .5\nb a .5\n", "line 4.*twice"),
        ("a a 1\nb a .5\nc c 1\nd d 1\n", "no entry for b with itself"),
        ("a a 1\nb b one\nc c 1\nd d 1\n", "line 2.*not a number"),
        ("a a 1\nb b\nc c 1\nd d 1\n", "line 2 has 2 cells"),
        ("b a NA\na a 1\nb b 1\nc c 1\n", "line 1.*not a number"),
        ("i,j,x\nb,a,NA\na,a,1\nb,b,1\nc,c,1\n", "line 2.*not a number"),
        ("id,a,b,c,x\na,1,0,0,0\nb,0,1,0,0\nc,0,0,1,0\nd,0,0,0,1\n", "differ in x"),
        ("1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n", "needs their ids"),
        ("cow cow 1\nb2 b2 1\nd4 d4 1\n", "row 2: id 'ox' is not in .*k.txt"),
        ("", "empty"),
        ("row,column,value\n", "no rows of numbers"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, content, message):
    (tmp_path / "k.txt").write_text(content)
    with pytest.raises(mace.InputError, match=message):
        mace.blup(model({"matrix": tmp_path / "k.txt"}))


def test_a_cut_file_of_gcta_is_refused(tmp_path):
    path, _ = gcta(matrix(6), NAMED, tmp_path, "bin")
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(mace.InputError, match=r"80 bytes.*need 84"):
        mace.blup(model({"matrix": path}))


def test_a_singular_matrix_may_have_been_rounded():
    root, ids = np.random.default_rng(0).normal(size=(200, 30)), [f"x{i}" for i in range(200)]
    k = root @ root.T / 30
    exact, rounded = (
        mace.blup(model({"matrix": each, "ids": ids}, ids), solver="pcg").breeding_values["y"]
        for each in (k, k.round(6))
    )
    np.testing.assert_allclose(rounded, exact, atol=1e-4)


def test_a_singular_inverse_is_a_pseudo_inverse():
    centring = np.eye(6) - 1 / 6
    k = centring @ matrix(6) @ centring
    with pytest.warns(mace.InputWarning, match="rank that is 1 short"):
        ours = mace.blup(model({"inverse": np.linalg.pinv(k).round(7), "ids": NAMED}))
    expected = mace.blup(model({"matrix": k, "ids": NAMED}))
    np.testing.assert_allclose(ours.breeding_values["y"], expected.breeding_values["y"], atol=1e-5)


def test_an_ill_conditioned_inverse_is_not_taken_for_a_singular_one():
    root = np.random.default_rng(0).normal(size=(6, 2))
    k = root @ root.T + 1e-8 * np.eye(6)
    ours, expected = (
        mace.blup(model({key: each, "ids": NAMED})).breeding_values["y"]
        for key, each in (("inverse", np.linalg.inv(k)), ("matrix", k))
    )
    np.testing.assert_allclose(ours, expected, atol=1e-5)


def test_numbers_that_may_be_ids_or_places_get_a_warning(tmp_path):
    (tmp_path / "k.txt").write_text(text(triplets(matrix(4), range(1, 5))))
    with pytest.warns(mace.InputWarning, match="so that 1 stands for the id 3"):
        read_related(tmp_path / "k.txt", [3, 1, 4, 2], "K")


def test_a_table_with_other_ids_than_those_beside_it_is_refused():
    with pytest.raises(mace.InputError, match="ids of its own"):
        read_related(pl.DataFrame(matrix(6), NAMED), NUMBERED, "K")


@pytest.mark.parametrize(
    "content",
    [
        "Line 1\nLine 2\n",
        "A list\nid,sex\nLine 1,M\nLine 2,F\n",
        '"x"\n"1" "Line 1"\n"2" "Line 2"\n',
    ],
)
def test_a_file_of_ids(tmp_path, content):
    (tmp_path / "ids.txt").write_text(content)
    assert read_related(np.eye(2), tmp_path / "ids.txt", "K").ids.to_list() == ["Line 1", "Line 2"]


def test_a_file_of_ids_with_only_a_header_is_refused(tmp_path):
    (tmp_path / "ids.txt").write_text("id,sex\n")
    with pytest.raises(mace.InputError, match="there are 0 ids: give one"):
        read_related(np.eye(2), tmp_path / "ids.txt", "K")


def test_a_level_may_be_called_0_and_the_users_array_is_left_alone():
    k, ids = matrix(6), list(range(6))
    ours = mace.blup(model({"matrix": k, "ids": ids}, ids)).breeding_values
    assert ours["y"].equals(mace.blup(model({"matrix": k, "ids": NAMED})).breeding_values["y"])
    assert np.array_equal(k, matrix(6))


@pytest.mark.filterwarnings("ignore::mace.InputWarning")
@pytest.mark.parametrize("form", ["square", "Matrix Market", "GCTA", "SciPy", "pandas", "bare"])
def test_the_fitted_model_runs_as_it_stands(tmp_path, monkeypatch, form):
    monkeypatch.chdir(tmp_path)
    source, ids = FORMS[form](matrix(6), NUMBERED, tmp_path)
    fit = mace.reml(model({"matrix": source, "ids": ids}, NUMBERED), out="fit")
    monkeypatch.chdir(tmp_path / "fit")
    for again in (mace.blup("model.toml"), mace.blup(fit.model)):
        assert again.breeding_values["animal"].equals(fit.breeding_values["animal"])
        np.testing.assert_allclose(again.breeding_values["y"], fit.breeding_values["y"], atol=1e-9)
