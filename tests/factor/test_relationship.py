from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import cg

import factor
from factor import relationship
from factor.relationship import coefficients, implicit, recursion, schur
from factor.relationship.inverses import METHODS
from mace.files.pedigree import read_pedigree
from mace.simulation.herdbook import simulate_herdbook
from tests.reference.contributors import contributors
from tests.reference.relationship import random_parents, tabular


def pedigree(seed, n, unknown, reach, sexes, share):
    """Without sexes, selfing occurs."""
    rng = np.random.default_rng(seed)
    sire, dam = random_parents(rng, n, unknown, reach, sexes)
    return sire, dam, np.flatnonzero(rng.random(n) < share)


pedigrees = st.builds(
    pedigree,
    seed=st.integers(0, 10**6),
    n=st.integers(0, 90),
    unknown=st.sampled_from([0.05, 0.4, 1.0]),
    reach=st.sampled_from([6, 20, 90]),
    sexes=st.booleans(),
    share=st.sampled_from([0.1, 0.5, 0.9, 1.0]),
)


def assert_close(ours, expected):
    assert ours.shape == expected.shape
    assert abs(ours - expected).max(initial=0) <= 1e-9 * abs(expected).max(initial=0)


def dense_t_inverse(a22):
    root = np.linalg.cholesky(a22)
    return np.linalg.inv(root / np.diag(root)), np.diag(root) ** 2


def check_every_method(sire, dam, selected, a22):
    inverse = np.linalg.inv(a22)
    assert_close(relationship.a22(sire, dam, selected), a22)
    for method in METHODS:
        assert_close(relationship.a22_inverse(sire, dam, selected, method), inverse)
    operator = relationship.a22_inverse_operator(sire, dam, selected)
    x = np.random.default_rng(0).normal(size=(len(selected), 70))
    assert_close(operator @ x, inverse @ x)
    assert_close(operator.T @ x[:, 0], inverse @ x[:, 0])
    assert_close(operator.diagonal(), np.diag(inverse))

    t_inverse, d = dense_t_inverse(a22)
    pattern = relationship.a22_pattern(sire, dam, selected).toarray()
    assert abs(t_inverse[~pattern]).max(initial=0) < 1e-10
    for method in ("faux-a", "recursive", "faux-b", "pattern"):
        result = relationship.a22_recursion(sire, dam, selected, method)
        assert_close(result.t_inverse, t_inverse)
        assert_close(result.d, d)
    return result


@given(pedigrees)
def test_inbreeding_and_the_inverse_of_a(case):
    sire, dam, _ = case
    a = tabular(sire, dam)
    np.testing.assert_allclose(relationship.inbreeding(sire, dam), np.diag(a) - 1, atol=1e-14)
    assert_close(relationship.a_inverse(sire, dam).toarray(), np.linalg.inv(a))


@pytest.mark.parametrize("threads", [1, 3])
def test_inbreeding_with_many_sires_in_a_generation(monkeypatch, threads):
    monkeypatch.setattr(coefficients, "_WORTH_THREADS", 0)
    monkeypatch.setattr(coefficients, "thread_count", lambda: threads)
    book = simulate_herdbook(0.01, seed=1)
    expected = np.diag(tabular(book.sire, book.dam)) - 1
    assert (expected > 0).sum() > 100
    np.testing.assert_allclose(relationship.inbreeding(book.sire, book.dam), expected, atol=1e-14)


@given(pedigrees)
def test_products_with_any_block(case):
    sire, dam, rows = case
    rng, a = np.random.default_rng(0), tabular(sire, dam)
    columns = rng.permutation(len(sire))[: len(sire) // 2]
    block, x = relationship.a_operator(sire, dam, rows, columns), rng.normal(size=(len(sire), 40))
    assert_close(block @ x[columns], a[np.ix_(rows, columns)] @ x[columns])
    assert_close(block.T @ x[rows, 0], a[np.ix_(columns, rows)] @ x[rows, 0])
    assert_close(relationship.a_operator(sire, dam) @ x[:, 0], a @ x[:, 0])


@given(pedigrees)
def test_every_method_on_awkward_pedigrees(case):
    sire, dam, selected = case
    check_every_method(*case, tabular(sire, dam)[np.ix_(selected, selected)])


@pytest.mark.parametrize("share", [0.05, 0.3, 0.8])
@pytest.mark.parametrize("dense_degree", [0, 10**6])
def test_every_method_across_batches_and_strips(monkeypatch, share, dense_degree):
    monkeypatch.setattr(schur, "_DENSE_DEGREE", dense_degree)
    monkeypatch.setattr(recursion, "_BATCH", 50)
    monkeypatch.setattr(implicit, "_LARGEST_CLIQUE", 4)
    monkeypatch.setattr(schur, "_SOLVED_AT_ONCE", 128)
    sire, dam, selected = pedigree(1, 1500, 0.2, 300, True, share)
    result = check_every_method(sire, dam, selected, tabular(sire, dam)[np.ix_(selected, selected)])
    assert set(result.procedure) == {"EMPTY", "LS", "PROD"}


@pytest.mark.parametrize(
    "file",
    [
        "holstein/pedigree_cows.csv",
        "salmon/pedigree.csv",
        "vispedigree/deep_ped.csv",
        "vispedigree/big_family_size_ped.csv.gz",
    ],
)
@pytest.mark.filterwarnings("ignore::mace.InputWarning")
def test_every_method_on_real_pedigrees(outside, file):
    sire, dam = read_pedigree(outside / file).parents
    selected = np.sort(np.random.default_rng(0).choice(len(sire), 700, replace=False))
    part = relationship.extract(sire, dam, selected)
    a22 = tabular(part.sire, part.dam)[np.ix_(part.selected, part.selected)]
    check_every_method(sire, dam, selected, a22)


@given(pedigrees)
def test_the_pattern_is_that_of_a_plain_search(case):
    expected = contributors(*(each.tolist() for each in case))
    for method in ("tree", "faux"):
        pattern = relationship.a22_pattern(*case, method)
        assert (pattern.toarray() == expected).all() and pattern.has_canonical_format
    assert (relationship.a22_pattern_counts(*case) == expected.sum(axis=1)).all()


@given(pedigrees, st.integers(0, 4))
def test_extraction(case, generations):
    sire, dam, selected = case
    expected = set(selected)
    for _ in range(generations):
        expected |= {*sire[list(expected)], *dam[list(expected)]} - {-1}
    part = relationship.extract(*case, generations)
    assert part.kept.tolist() == sorted(expected)
    assert (part.kept[part.selected] == selected).all()
    for new, old in ((part.sire, sire[part.kept]), (part.dam, dam[part.kept])):
        assert (np.append(part.kept, -1)[new] == np.where(np.isin(old, part.kept), old, -1)).all()


@given(pedigrees, st.floats(0, 1), st.booleans(), st.sampled_from([1, 3, 4096]))
def test_extending_an_inverse(case, share, shuffled, step):
    sire, dam, selected = case
    selected = np.random.default_rng(0).permutation(selected) if shuffled else selected
    a22, p = tabular(sire, dam)[np.ix_(selected, selected)], int(share * len(selected))
    with mock.patch("factor.relationship.inverses._STEP", step):
        extended = relationship.extend_a22_inverse(sire, dam, selected, np.linalg.inv(a22[:p, :p]))
    assert_close(extended, np.linalg.inv(a22))


def test_one_generation_preconditions_a22():
    book = simulate_herdbook(0.05, seed=1)
    case = book.sire, book.dam, np.flatnonzero(book.born > 2005)
    a22 = relationship.a_operator(*case, case[2])
    rounds = []
    for preconditioner in (None, relationship.a22_preconditioner(*case)):
        steps = []
        assert (
            cg(a22, np.ones(a22.shape[0]), M=preconditioner, rtol=1e-8, callback=steps.append)[1]
            == 0
        )
        rounds.append(len(steps))
    assert rounds[1] < 0.7 * rounds[0]


@pytest.mark.parametrize("method", METHODS)
def test_a_dense_result_too_large_points_to_the_operator(method):
    nobody = np.full(500_000, -1)
    with pytest.raises(factor.TooLargeError, match=r"GB.*a22_inverse_operator"):
        relationship.a22_inverse(nobody, nobody, np.arange(500_000), method)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: relationship.inbreeding([1, -1], [-1, -1]), "animal 0 has sire 1"),
        (lambda: relationship.a22([-1, 0], [-1, -1], [1, 0]), "0 follows 1"),
        (lambda: relationship.a22_inverse([-1, 0], [-1, -1], [2]), "holds 2"),
        (lambda: relationship.a22_pattern([-1, 0], [-1, -1], [True, False]), "flatnonzero"),
        (lambda: relationship.a22_inverse([-1], [-1], [0], "lu"), "unknown method"),
        (lambda: relationship.a22_pattern([-1], [-1], [0], "lu"), "choose tree or faux"),
        (lambda: relationship.a22_recursion([-1], [-1], [0], "lu"), "faux-a, faux-b"),
        (lambda: relationship.a_operator([-1], [-1], [0, 0]), "repeated"),
        (
            lambda: relationship.extend_a22_inverse([-1, 0], [-1, -1], [0, 1], [[2.0]]),
            "not the inverse",
        ),
    ],
)
def test_misuse_is_explained(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse()
