"""Twins, peeling, dissection and dense rows, and what `auto` makes of them."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import ordering
from experiments.systems import grid
from ordering import mmd, search
from ordering.graph import as_graph
from ordering.peeling import Core
from ordering.twins import Twins
from tests.reference import matrices
from tests.reference.elimination import column_counts


@pytest.mark.parametrize("method", ["auto", "minfill", "multisection"])
@given(matrices.animal_models())
def test_the_counts_survive_merging_and_peeling(method, matrix):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_COSTLY", 0)  # auto takes every step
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
