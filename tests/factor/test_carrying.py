"""Inbreeding and the variances of merits, by walks and by the table of parents in use."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from factor import relationship
from factor.relationship import carrying, coefficients
from factor.relationship.carrying import ParentTable, cheaper_table, count_visits
from mace.pedigrees import variances
from mace.pedigrees.lineage import with_groups
from ordering.progress import listening
from tests.reference.relationship import closed_population, gene_flow, random_parents, tabular

generators = st.builds(np.random.default_rng, st.integers(0, 10**6))
pedigrees = st.builds(
    random_parents,
    generators,
    n=st.integers(0, 90),
    unknown=st.sampled_from([0.05, 0.4, 1.0]),
    reach=st.sampled_from([2, 6, 90]),
    sexes=st.booleans(),
) | st.builds(
    closed_population,
    generators,
    generations=st.integers(1, 12),
    size=st.sampled_from([2, 8]),
    overlap=st.integers(1, 3),
    sire_life=st.sampled_from([1, 2, 6]),
    mgs=st.booleans(),
)
routes = pytest.mark.parametrize("route", ["walks", "table"])


@contextmanager
def forced(route):
    def choose(sire, dam, wanted, *_, **__):
        return ParentTable(sire, dam, wanted) if route == "table" else None

    with (
        mock.patch.object(coefficients, "cheaper_table", choose),
        mock.patch.object(variances, "cheaper_table", choose),
    ):
        yield


def grouped(parents, rng, inbreeding):
    parents = np.stack(parents)
    groups = rng.integers(-1, rng.integers(0, 4), parents.shape)
    return with_groups(parents, groups, np.zeros(parents.shape[1], bool), inbreeding=inbreeding)


def deep(generations, size=100, **kind):
    sire, dam = closed_population(np.random.default_rng(0), generations, size, **kind)
    return sire, dam, np.arange(len(sire))


@routes
@given(pedigrees)
def test_inbreeding(route, parents):
    with forced(route):
        coefficient = relationship.inbreeding(*parents)
    np.testing.assert_allclose(coefficient, np.diag(tabular(*parents)) - 1, atol=1e-14)


@routes
@given(pedigrees, generators, st.booleans(), st.sampled_from([0.0, 1.0]))
def test_the_variances_of_merits(route, parents, rng, inbreeding, random_groups):
    lineage = grouped(parents, rng, inbreeding)
    of_founder, of_group = rng.random(2), random_groups * rng.random(2)
    own = np.outer(lineage.variance, of_founder)
    own[: lineage.n_groups] = of_group
    with forced(route):
        variance = variances.merit_variance(lineage, np.arange(lineage.size), of_founder, of_group)
    np.testing.assert_allclose(
        variance, gene_flow(lineage.sire, lineage.dam) ** 2 @ own, atol=1e-13
    )


@routes
@given(pedigrees, generators, st.sampled_from([0.05, 1.5]))
def test_the_variance_that_some_nodes_have_from_some_ancestors(route, parents, rng, share):
    lineage = grouped(parents, rng, inbreeding=False)
    n = lineage.size
    nodes, own, passes_on = rng.choice(n, int(share * n)), rng.random((n, 3)), rng.random(n) < 0.7
    squares = gene_flow(lineage.sire, lineage.dam) ** 2 * passes_on
    np.fill_diagonal(squares, 1)
    with forced(route):
        variance = variances.inherited_variance(lineage, nodes, own, passes_on)
    np.testing.assert_allclose(variance, (squares @ own)[nodes], atol=1e-13)


@given(pedigrees)
def test_a_few_walks_are_counted_exactly(parents):
    animals = np.arange(len(parents[0]))
    starts = np.append(animals[::3], len(animals))
    descends = gene_flow(*parents) > 0.5**100
    expected = sum(descends[start : start + 3].any(axis=0).sum() for start in starts[:-1])
    assert count_visits(*parents, animals, starts) == expected


@pytest.mark.parametrize("kind", [{}, {"overlap": 3, "sire_life": 5}, {"mgs": True}])
def test_the_table_does_not_grow_with_the_generations(kind):
    short, long = (ParentTable(*deep(count, **kind)) for count in (30, 300))
    assert long.nbytes < 1.3 * short.nbytes
    assert long.cost < 12 * short.cost


@pytest.mark.parametrize(("generations", "walks"), [(3, 1), (150, 0)])
def test_only_a_deep_pedigree_takes_the_table(generations, walks):
    parents = deep(generations)[:2]
    with (
        mock.patch.object(coefficients, "_by_walks", wraps=coefficients._by_walks) as inbreeding,
        mock.patch.object(variances, "_by_walks", wraps=variances._by_walks) as variance,
    ):
        lineage = grouped(parents, np.random.default_rng(0), inbreeding=True)
        variances.merit_variance(lineage, np.arange(lineage.size), np.ones(1), np.ones(1))
    assert inbreeding.call_count == variance.call_count == walks


def test_a_table_that_does_not_fit_is_not_taken(monkeypatch):
    table = cheaper_table(*deep(10), np.inf)
    with mock.patch.object(carrying, "MOST_BYTES", table.nbytes - 1):
        assert cheaper_table(*deep(10), np.inf) is None
    monkeypatch.setattr(carrying, "has_room", lambda needed: False)
    assert cheaper_table(*deep(10), np.inf) is None


def test_the_table_tells_its_progress():
    with forced("table"), listening((shares := []).append):
        relationship.inbreeding(*deep(5)[:2])
    assert shares == [0.2, 0.4, 0.6, 0.8]


def with_metafounders(pedigree, rng, count):
    """Most unknown parents become metafounders. Their gamma is singular if they are many."""
    parents = np.stack(pedigree)
    chosen = np.where(rng.random(parents.shape) < 0.9, rng.integers(0, count, parents.shape), -1)
    parents = np.pad(np.where(parents < 0, chosen, parents + count), ((0, 0), (count, 0)))
    parents[:, :count] = -1
    root = rng.uniform(-0.2, 0.5, (count, 5))
    return *parents, root @ root.T


@routes
@given(pedigrees, generators, st.sampled_from([1, 3, 40]))
def test_metafounders_follow_the_tabular_method(route, pedigree, rng, count):
    sire, dam, gamma = with_metafounders(pedigree, rng, count)
    a, some = tabular(sire, dam, gamma), np.flatnonzero(rng.random(len(sire)) < 0.3)
    with forced(route):
        ours = relationship.inbreeding(sire, dam, gamma)
    np.testing.assert_allclose(ours, np.diag(a) - 1, atol=1e-12)
    x = rng.normal(size=len(a))
    np.testing.assert_allclose(
        relationship.a_operator(sire, dam, gamma=gamma) @ x, a @ x, atol=1e-10
    )
    np.testing.assert_allclose(
        relationship.a22(sire, dam, some, gamma), a[some][:, some], atol=1e-12
    )
    if count > 5:
        with pytest.raises(np.linalg.LinAlgError, match="gamma is singular"):
            relationship.a_inverse(sire, dam, gamma)
    elif np.linalg.cond(a) < 1e8:
        np.testing.assert_allclose(relationship.a_inverse(sire, dam, gamma) @ (a @ x), x, atol=1e-6)


@pytest.mark.parametrize(
    ("gamma", "message"),
    [
        ([[0.5, 0.1]], "square"),
        ([[0.5, 0.1], [0.2, 0.5]], "0.1 and 0.2"),
        ([[0.5, 0.9], [0.9, 0.5]], "semidefinite"),
        ([[2.5]], "above 2"),
        (np.eye(3), "metafounder 2 has a parent"),
    ],
)
def test_a_faulty_gamma_is_refused(gamma, message):
    with pytest.raises(ValueError, match=message):
        relationship.inbreeding([-1, -1, 0], [-1, -1, 1], gamma)
