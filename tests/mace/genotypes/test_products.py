"""The products with genotypes against NumPy on the unpacked matrix, on each path."""

import warnings

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mace
from factor.integers import has_feature
from mace.files.genotypes import bed
from mace.files.genotypes.reading import read_genotypes
from mace.genotypes import calls as called
from mace.genotypes import dosages, matrix, missing, packing, products, registers
from mace.genotypes.calls import PackedCalls
from mace.genotypes.dosages import Dosages, lengthened, shortened

PATHS = [
    registers.Plain,
    pytest.param(
        registers.Avx2, marks=pytest.mark.skipif(not has_feature("avx2"), reason="no AVX2")
    ),
]
SHAPES = st.tuples(
    st.sampled_from([1, 2, 31, 32, 33, 65, 130, 1300]), st.sampled_from([1, 3, 5, 63, 64, 65, 140])
)


def random_counts(seed, shape, share_missing):
    rng = np.random.default_rng(seed)
    counts = rng.binomial(2, rng.choice([0, 0.1, 0.5, 0.99], shape[1]), shape).astype(float)
    counts[rng.random(shape) < share_missing] = np.nan
    return counts


def dense(counts, frequency=None):
    with warnings.catch_warnings(action="ignore"):
        mean = np.nanmean(counts, axis=0) if frequency is None else 2 * frequency
        varies = np.nanstd(counts, axis=0) > 1e-9 if frequency is None else True
    return np.nan_to_num(counts - mean) * varies


def packed(counts):
    return PackedCalls.of(packing.pack(np.nan_to_num(counts, nan=3)).T, counts.shape[1])


def in_small_parts(patch):
    for module in (called, dosages, missing, packing, products):
        patch.setattr(module, "WORTH_A_THREAD", 1e-3)
    patch.setattr("ordering.threads.thread_count", lambda: 3)
    patch.setattr(products, "_TOTALS_IN_CACHE", 256)
    patch.setattr(products, "_MOST_BANDS", 16)
    patch.setattr(matrix, "_LEAST_HEIGHT", 7)
    patch.setattr(matrix, "_UNPACKED_BYTES", 0)


def assert_like(genotypes, z, columns, precision=0.0):
    rng = np.random.default_rng(0)
    for times, twin in ((genotypes.times, z), (genotypes.transposed_times, z.T)):
        x = rng.normal(size=(twin.shape[1], columns)) * 10.0 ** rng.integers(-9, 9, columns)
        error = np.linalg.norm(times(x, precision) - twin @ x, axis=0)
        typical = np.sqrt(len(twin)) * np.linalg.norm(x, axis=0)
        assert (error <= max(precision, 1e-13) * typical).all()
    np.testing.assert_allclose(genotypes.animal_squares(), (z**2).sum(axis=1), atol=1e-10)
    np.testing.assert_allclose(genotypes.sum_of_squares, (z**2).sum(), atol=1e-8)
    if len(z) < 200:
        genotypes.add_crossproduct(2.0, square := np.ones((len(z), len(z))))
        np.testing.assert_allclose(square, 1 + 2 * z @ z.T, atol=1e-10)


@pytest.mark.parametrize("path", PATHS)
@given(
    st.integers(0, 99),
    SHAPES,
    st.sampled_from([0, 0.01, 0.4]),
    st.sampled_from([1, 2, 3, 32, 35]),
    st.sampled_from([0, 1e-8, 1e-4]),
    st.booleans(),
)
def test_calls_equal_numpy(path, seed, shape, share_missing, columns, precision, in_parts):
    counts = random_counts(seed, shape, share_missing)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(registers, "quickest_path", path)
        if in_parts:
            in_small_parts(patch)
        assert_like(genotypes := packed(counts), dense(counts), columns, precision)
        genotypes.centre_on(frequency := np.linspace(0.1, 0.9, shape[1]))
        assert_like(genotypes, dense(counts, frequency), columns, precision)


@pytest.mark.parametrize("path", PATHS)
def test_no_sum_overflows_under_the_largest_codes_and_digits(path, monkeypatch):
    monkeypatch.setattr(registers, "quickest_path", path)
    counts = np.full((2600, 130), np.nan)
    counts[:2] = [[0], [2]]
    genotypes, z = packed(counts), dense(counts)
    # After the first, each has -128 for its lower digits.
    for value in (1, -1, (126 - 128 / 256 - 128 / 256**2 - 128 / 256**3) / 127):
        for times, twin in ((genotypes.times, z), (genotypes.transposed_times, z.T)):
            x = np.full((twin.shape[1], 1), float(value))
            x[0] = 1
            np.testing.assert_allclose(times(x, 1e-8), twin @ x, atol=1e-5)


def test_a_column_that_is_not_finite_spoils_only_itself():
    counts = random_counts(1, (40, 9), 0.01)
    x = np.ones((40, 4)) * [1, 1, 0, 1e-300]
    x[3, 0], x[5, 1:] = np.nan, x[5, 1:] * 3
    product = (genotypes := packed(counts)).transposed_times(x)
    assert np.isnan(product[genotypes.used, 0]).all()
    np.testing.assert_allclose(product[:, 1:], dense(counts).T @ x[:, 1:], rtol=1e-6, atol=1e-305)


@given(st.integers(0, 99), SHAPES, st.sampled_from([2, 4, 9]), st.sampled_from([1, 3, 5]))
def test_dosages_equal_numpy_and_take_two_bytes_where_they_can(seed, shape, decimals, columns):
    counts = random_counts(seed, shape, 0.1)
    counts[:, 0] = np.random.default_rng(seed).uniform(0, 2, shape[0]).round(decimals)
    held = shortened(counts.T.copy())
    assert held.itemsize == (2 if decimals <= 4 else 8)
    np.testing.assert_allclose(lengthened(held), counts.T, atol=1e-15)
    with pytest.MonkeyPatch.context() as patch:
        in_small_parts(patch)
        assert_like(Dosages(held), dense(counts), columns)


def test_a_file_of_dosages_is_held_in_two_bytes_unless_one_row_has_more_digits(tmp_path):
    for last, size in (("1.2345", 2), ("1.23456", 8)):
        (path := tmp_path / "g.txt").write_text(f"a 0.5 1.25 NA\nb 2 0.1 0.3\nc 0.7 0 {last}\n")
        held = read_genotypes(path, "dosage").dosages
        assert held.itemsize == size
        np.testing.assert_array_equal(lengthened(held)[2], [np.nan, 0.3, float(last)])


@pytest.mark.parametrize("major", ["SNP", "individual"])
@pytest.mark.parametrize("shape", [(1, 1), (7, 13), (66, 70)])
def test_a_bed_file_gives_what_another_library_wrote(tmp_path, monkeypatch, shape, major):
    import bed_reader

    monkeypatch.setattr(bed, "_BYTES_AT_ONCE", 100)
    counts, names = random_counts(2, shape, 0.1), [f"a{i}" for i in range(shape[0])]
    with bed_reader.create_bed(tmp_path / "g.bed", *shape, {"iid": names}, major=major) as file:
        for row in counts.T if major == "SNP" else counts:
            file.write(row)
    z = mace.genotype_operator(tmp_path / "g.bed")
    assert z.animals.to_list() == names and z.snps[0] == "sid1" and z.shape == shape
    np.testing.assert_allclose(z @ np.eye(shape[1]), dense(counts), atol=1e-12)
    np.testing.assert_allclose(
        z.T @ np.arange(shape[0]), np.arange(shape[0]) @ dense(counts), atol=1e-9
    )
    share = read_genotypes(tmp_path / "g.bed").share(slice(4, 12))
    if len(share.snps):
        ours = share.genotypes(np.arange(shape[0])[::-1].copy()).times(np.eye(8))
        np.testing.assert_allclose(ours, dense(counts)[::-1, 4:12], atol=1e-12)


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"\x6c\x1b\x01\0", "4 bytes, which do not fit 3 animals"), (b"id 0 1\n", "does not begin")],
)
def test_a_damaged_bed_file_is_refused(tmp_path, content, message):
    (tmp_path / "g.bed").write_bytes(content)
    (tmp_path / "g.fam").write_text("".join(f"F {name} 0 0 1 -9\n" for name in "abc"))
    (tmp_path / "g.bim").write_text("1 x 0 1 A C\n1 y 0 2 G T\n")
    with pytest.raises(mace.InputError, match=message):
        mace.genotype_operator(tmp_path / "g.bed")


def test_the_operator_refuses_wrong_options():
    frame = pl.DataFrame({"animal": ["a", "b"], "x": [0, 2], "y": [1, 2]})
    for option, value in (("precision", -1), ("coding", "A/B")):
        with pytest.raises(mace.InputError, match=option):
            mace.genotype_operator(frame, **{option: value})
