import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from scipy import sparse

import ordering
from experiments.systems import grid, mace_system
from tests.reference import matrices
from tests.reference.elimination import column_counts


@pytest.mark.parametrize("method", ordering.METHODS)
@given(matrix=matrices.of(matrices.definite))
def test_the_plan_counts_its_factor_exactly(matrix, method):
    plan = ordering.order(matrix, method)
    assert sorted(plan.permutation) == list(range(matrix.shape[0]))
    counts = column_counts(matrix, plan.permutation)
    assert (plan.factor_nonzeros, plan.flops) == (counts.sum(), (counts**2).sum())


@pytest.mark.parametrize("method", ["mmd", "amd", "minfill"])
def test_a_tree_has_no_fill(method):
    tree = nx.random_labeled_tree(300, seed=1)
    assert ordering.order(tree, method).factor_nonzeros == 300 + 299


@pytest.mark.parametrize("method", ordering.METHODS)
def test_any_storage_of_a_pattern_gives_the_same_plan(method):
    matrix = matrices.definite(1, 90, "hubs")
    forms = [
        matrix.toarray(),
        sparse.coo_matrix(matrix),
        sparse.csc_array(sparse.tril(matrix)),
        sparse.triu(matrix, 1),
        nx.from_scipy_sparse_array(matrix),
    ]
    expected = ordering.order(matrix, method).permutation
    for form in forms:
        assert (ordering.order(form, method).permutation == expected).all()


@pytest.mark.parametrize("method", ordering.METHODS)
def test_nothing_to_order(method):
    assert ordering.order(sparse.csr_array((0, 0)), method).factor_nonzeros == 0
    assert ordering.order(sparse.csr_array((5, 5)), method).factor_nonzeros == 5


def test_natural_and_given_orders_are_kept():
    matrix, given = matrices.definite(2, 50, "random"), np.random.default_rng(0).permutation(50)
    assert (ordering.order(matrix, "natural").permutation == np.arange(50)).all()
    plan = ordering.order(matrix, given)
    assert (plan.permutation == given).all()
    assert plan.factor_nonzeros == column_counts(matrix, given).sum()


def test_minfill_needs_the_fewest_flops_on_mace_and_repeats_itself():
    matrix = mace_system("small", 0.1, 1, "klei").matrix
    plans = {
        method: ordering.order(matrix, method) for method in ("mmd", "amd", "metis", "minfill")
    }
    assert min(plans, key=lambda method: plans[method].flops) == "minfill"
    assert (ordering.order(matrix, "minfill").permutation == plans["minfill"].permutation).all()


def test_auto_turns_to_dissection_on_a_large_grid():
    assert ordering.order(grid(8, 0).matrix).method == "minfill"
    assert ordering.order(grid(40, 0).matrix).method == "multisection"


@pytest.mark.parametrize(
    ("matrix", "method", "message"),
    [
        (np.ones((2, 3)), "amd", "square"),
        (np.eye(3), "best", "unknown ordering 'best'"),
        (np.eye(3), [0, 1, 1], "each of 0 to 2 once"),
    ],
)
def test_misuse_is_explained(matrix, method, message):
    with pytest.raises(ValueError, match=message):
        ordering.order(matrix, method)
