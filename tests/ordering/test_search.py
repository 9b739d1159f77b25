"""Twins, peeling, dissection and dense rows, and what `auto` makes of them."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import ordering
from experiments.matrices import mesh
from experiments.systems import grid, mace_system
from ordering import mmd, search, separators, threads
from ordering.coarsening import Level
from ordering.graph import as_graph
from ordering.minfill import MinimumFill
from ordering.multisection import Multisection
from ordering.peeling import Core
from ordering.small import small_tree
from ordering.tree import elimination_tree
from ordering.twins import Twins
from tests.reference import matrices
from tests.reference.elimination import column_counts


@pytest.mark.parametrize("method", ["auto", "minfill", "multisection"])
@given(matrices.animal_models())
def test_the_counts_survive_merging_and_peeling(method, matrix):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_COSTLY", 0)  # auto takes every step
        patch.setattr(search, "MOST_VERTICES", 0)
        plan = ordering.order(matrix, method)
    assert sorted(plan.permutation) == list(range(matrix.shape[0]))
    counts = column_counts(matrix, plan.permutation)
    assert (plan.factor_nonzeros, plan.flops) == (counts.sum(), (counts**2).sum())


@given(matrices.of(matrices.definite), st.integers(2, 4))
def test_twins_are_the_rows_with_one_pattern(matrix, traits):
    order = np.random.default_rng(0).permutation(matrix.shape[0] * traits)
    pattern = np.kron(matrix.toarray() != 0, np.ones((traits, traits)))[np.ix_(order, order)]
    expected = np.unique(pattern, axis=0, return_counts=True)[1]
    assert sorted(Twins(as_graph(pattern)).weight) == sorted(expected)


def test_peeling_takes_the_offspring_of_large_families_without_fill():
    families = nx.Graph((parent, parent + 1) for parent in range(0, 20, 2))
    families.add_edges_from(
        (child, child % 10 * 2 + k) for child in range(20, 500) for k in range(2)
    )
    graph = as_graph(families)
    assert Core(graph, np.ones(500, np.int32)).graph.size <= 20
    assert ordering.order(families).factor_nonzeros == 500 + families.number_of_edges()


def test_multisection_beats_both_its_parts_where_there_are_separators():
    flops = {
        method: ordering.order(grid(22, 0).matrix, method).flops
        for method in ("minfill", "metis", "multisection")
    }
    assert flops["multisection"] < min(0.8 * flops["minfill"], flops["metis"])


@given(matrices.of(matrices.definite) | matrices.animal_models())
def test_multisection_is_never_worse_than_minfill(matrix):
    assert ordering.order(matrix, "multisection").flops <= ordering.order(matrix, "minfill").flops


def test_mmd_never_sees_a_dense_row(monkeypatch):
    n, seen, plain = 5000, [], mmd.plain_mmd
    chain = sparse.lil_array(sparse.eye_array(n, k=1))
    chain[7, :] = 1
    monkeypatch.setattr(mmd, "plain_mmd", lambda graph: seen.append(graph) or plain(graph))
    plan = ordering.order(chain, "mmd")
    assert [np.diff(graph.start).max() for graph in seen] == [2]
    assert plan.permutation[-1] == 7 and plan.factor_nonzeros < 3 * n


def sides_of(matrix, weight, seed=0):
    graph = as_graph(matrix)
    ties = np.ones(len(graph.neighbours), np.int32)
    return separators.bisect(Level(*graph, ties, weight, ties[:0]), seed, 2)


@given(matrices.of(matrices.definite) | matrices.animal_models(), st.integers(0, 99))
def test_no_entry_joins_the_two_sides_of_a_separator(matrix, seed):
    matrix = sparse.block_diag([matrix] * (1 + seed % 3), format="csr")
    weight = np.random.default_rng(seed).integers(1, 2 + seed, matrix.shape[0], np.int32)
    side = sides_of(matrix, weight, seed)
    assert set(side) <= {0, 1, 2} and not matrix.toarray()[side == 0][:, side == 1].any()


def test_a_square_grid_is_cut_about_in_half_by_no_more_than_a_line():
    side = sides_of(nx.grid_2d_graph(70, 70), np.ones(4900, np.int32))
    left, right, separator = np.bincount(side)
    assert separator <= 72 and min(left, right) > 1700


def test_auto_dissects_a_mesh_as_well_as_metis_on_any_number_of_threads(monkeypatch):
    matrix, plans = mesh(12_000, 3, seed=0), []
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        plans.append(ordering.order(matrix))
    assert (plans[0].permutation == plans[1].permutation).all()
    assert plans[0].flops < 1.05 * ordering.order(matrix, "metis").flops


@given(matrices.of(matrices.definite), st.booleans())
def test_auto_keeps_the_given_order_only_if_it_has_no_fill(matrix, filled):
    pattern = matrix.toarray() != 0
    for j in range(len(pattern) * filled):
        pattern[j:, j:] |= np.outer(pattern[j:, j], pattern[j:, j])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_WORTH_A_LOOK", 0)
        patch.setattr(search, "MOST_VERTICES", 0)
        plan = ordering.order(pattern)
    entries = np.tril(pattern).sum()
    has_no_fill = column_counts(sparse.csr_array(pattern), np.arange(len(pattern))).sum() == entries
    assert (plan.method == "natural") == has_no_fill
    assert plan.factor_nonzeros == column_counts(sparse.csr_array(pattern), plan.permutation).sum()


@pytest.mark.parametrize("n", [255, 256, 257, 511, 512, 513])
def test_a_table_of_bits_orders_about_as_well_up_to_its_last_vertex(n):
    plan = ordering.order(matrix := mesh(n, 2, seed=0))
    counts = column_counts(matrix, plan.permutation)
    assert (plan.factor_nonzeros, plan.flops) == (counts.sum(), (counts**2).sum())
    assert plan.flops < 1.2 * ordering.order(matrix, "amd").flops


@given(matrices.of(matrices.definite) | matrices.animal_models())
def test_a_table_of_bits_gives_the_tree_of_its_order(matrix):
    tree = small_tree(graph := as_graph(matrix))
    assert (tree.counts == column_counts(matrix, tree.permutation)).all()
    assert (tree.parent == elimination_tree(graph, tree.permutation).parent).all()


@given(st.integers(0, 99), st.integers(210, 500), st.sampled_from([2, 3]))
def test_the_halves_of_a_dissection_are_ordered_apart(seed, n, dimensions):
    """A mean is a hub, and has no side."""
    matrix = sparse.lil_array(sparse.block_diag([mesh(n, dimensions, seed), [[1]]]))
    matrix[:, -1] = matrix[-1, :] = seed % 2
    greedy = MinimumFill(graph := as_graph(matrix), np.ones(n + 1, np.int32))
    apart, whole = Multisection(greedy, seed).tree_by_halves(), Multisection(greedy, seed).tree()
    assert sorted(apart.permutation) == list(range(graph.size)) and apart.flops < 1.2 * whole.flops


def test_a_costly_search_among_hubs_is_the_same_on_any_number_of_threads(monkeypatch):
    matrix, plans = mace_system("large", 0.02, 0, "klei").matrix, []
    monkeypatch.setattr(search, "_COSTLY", 0)
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        plans.append(ordering.order(matrix))
    assert (plans[0].permutation == plans[1].permutation).all()
    assert plans[0].flops <= ordering.order(matrix, "minfill").flops
